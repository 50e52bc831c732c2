"""Lines of an access log."""

import json
import time

NOON = 1_768_478_400  # 2026-01-15
WHEN, ISO, PATH = "15/Jan/2026:12:00:00 +0000", "2026-01-15T12:00:00.000Z", "/x/../a%20b?v=1"
ASKED = f'[{WHEN}] "GET {PATH} HTTP/1.1" 200 1500'
COMMON = f'10.0.0.7 - - {ASKED} "-" "curl/8 (a [b])"'
CADDY = {
    "request": {"remote_ip": "10.0.0.7", "method": "GET", "host": "h.test", "uri": PATH},
    "bytes_read": 0,
    "user_id": "",
    "size": 1500,
    "status": 200,
}
# One request in each format: words from the format's name, the host, and the line.
FORMATS = [
    ("Combined", "", COMMON),
    ("Combined", "", f'172.18.0.1 - - {ASKED} "-" "curl/8" "10.0.0.7, 10.9.9.9"'),
    ("Combined", "", f"10.0.0.7, 10.9.9.9 - ann {ASKED}"),
    ("Combined", "h.test", f"10.0.0.7 h.test:8080 - {ASKED}"),
    ("Combined", "h.test", COMMON.replace(PATH, f"https://ann@H.test:443{PATH}")),
    ("virtual host first", "h.test", f"h.test {COMMON}"),
    ("virtual host first", "h.test", f"h.test.:443 {COMMON}"),
    ("virtual host first", "intranet", f"intranet 10.0.0.7 - Jo Doe {ASKED}"),
    ("virtual host first", "10.0.0.1", f"10.0.0.1 {COMMON}"),
    ("virtual host first", "h.test", f"\x1b[0;33mnginx.1     | \x1b[0mh.test {COMMON}"),
    ("lancache", "h.test", f'[steam] 10.0.0.7 / - - - {ASKED} "-" "Valve" "HIT" "h.test" "-"'),
    ("lancache", "wsus", f"[wsus] 10.0.0.1 / 10.0.0.7, ::1 - - {ASKED}"),
    ("Squid", "h.test", f"{NOON}.000     5 10.0.0.7 TCP_HIT/200 1500 GET http://h.test{PATH} - -"),
    (
        "HAProxy",
        "",
        "10.0.0.7:4000 [15/Jan/2026:12:00:00.000] in~ out/s1 0/0/0/1/1 200 1500 - - ---- "
        '1/1/0/0/0 0/0 {h.test} "GET /a#20b HTTP/1.1"',
    ),
    (
        "Envoy",
        "h.test",
        f'[{ISO}] "GET {PATH} HTTP/2" 200 - 0 1500 9 8 "10.0.0.7" "curl" "id" "h.test" "-"',
    ),
    (
        "Envoy",
        "h.test",
        f'[{ISO}] "GET {PATH} HTTP/2" 200 - via_upstream - "-" 0 1500 9 8 "-" "curl" "id" "h.test" '
        '"10.9.9.9:80" inbound|80|| 127.0.0.6:1 10.9.9.9:80 10.0.0.7:4000 - default',
    ),
    (
        "Proxy Manager",
        "h.test",
        f'[{WHEN}] - 502, 200 200 - GET https h.test "{PATH}" [Client 10.0.0.7] [Length 1500]',
    ),
    (
        "load balancers",
        "h.test",
        f"h2 {ISO} app/lb/1 10.0.0.7:4000 10.9.9.9:80 0.000 0.001 0.000 200 200 34 1500 "
        f'"GET https://h.test:443{PATH} HTTP/2.0" "curl"',
    ),
    (
        "S3",
        "bucket",
        f'79a5 bucket [{WHEN}] 10.0.0.7 - 3E REST.GET.OBJECT a%2520b "GET /bucket{PATH} HTTP/1.1" '
        '200 - 1500 1500 7 6 "-" "curl" -',
    ),
    ("apt-cacher-ng", "", f"{NOON}|O|1500|10.0.0.7|a b"),
    ("JSON", "h.test", json.dumps({"ts": NOON, **CADDY})),
    ("JSON", "h.test", f"2026/01/15 12:00:00.000\tINFO\thandled request\t{json.dumps(CADDY)}"),
    ("JSON", "", json.dumps({"time": NOON, "user": "10.0.0.7", "name": "a b", "size": 1500})),
    (
        "JSON",
        "h.test",
        f'{{"time_local":"{WHEN}","remote_addr":"10.0.0.7","request":"GET /a\\x20b HTTP/1.1",'
        '"status":"200","bytes_sent":1800,"body_bytes_sent":"1500","http_host":"h.test"}',
    ),
    (
        "JSON",
        "h.test",
        f'{{"ClientAddr":"10.0.0.7:4000","DownstreamContentSize":1500,"DownstreamStatus":200,'
        f'"RequestContentSize":0,"RequestHost":"h.test","RequestMethod":"GET",'
        f'"RequestPath":"{PATH}","StartUTC":"{ISO}","time":"2026-01-15T12:00:09Z"}}',
    ),
    (
        "JSON",
        "",
        f'{{"@timestamp":"{ISO}","source":{{"ip":"10.0.0.7"}},"url":{{"original":"{PATH}"}},'
        '"host":{"name":"web"},"user":{"name":"ann"},"http":{"request":{"method":"GET",'
        '"body":{"bytes":9}},"response":{"status_code":200,"body":{"bytes":1500}}}}',
    ),
    (
        "JSON",
        "",
        f'{{"time":"{ISO}","record":{{"host":"10.0.0.7","user":null,"method":"GET",'
        f'"path":"{PATH}","code":200,"size":1500}}}}',
    ),
    ("inside JSON", "", json.dumps({"log": f"{COMMON}\n", "stream": "stdout", "time": ISO})),
    (
        "logfmt",
        "h.test",
        f'{ISO} heroku[router]: at=info method=GET path="{PATH}" host=h.test fwd="10.0.0.7" '
        "status=200 bytes=1500",
    ),
    ("LTSV", "", f"time:[{WHEN}]\thost:10.0.0.7\treq:GET {PATH} HTTP/1.1\tstatus:200\tsize:1500"),
]
PREFIXES = [
    "web-1  | ",
    f"\x1b[36mweb_1  |\x1b[0m {ISO} ",
    "stack_web.1.kx3@node-2    | ",
    f"{ISO} stdout F ",
    "[pod/web-5d/nginx] ",
    "Jan 15 12:00:00 box.test nginx[12]: ",
    "<190>Jan  5 12:00:00 box nginx: ",
    f"<190>1 {ISO} box.test nginx 12 - - ",
    "2026-01-15T13:00:00.1+01:00 box nginx: ",
    "logs/access.log.1:",
]


def common_line(visitor, second, name, size, status=200):
    when = time.strftime("%d/%b/%Y:%H:%M:%S +0000", time.gmtime(NOON + second))
    return f'{visitor} - - [{when}] "GET /{name} HTTP/1.1" {status} {size}\n'


def in_parts(visitor, second, name, size, part, gap=0):
    """One download as lines of status 206."""
    starts = enumerate(range(0, size, part))
    return "".join(
        common_line(visitor, second + n * gap, name, min(part, size - start), 206)
        for n, start in starts
    )
