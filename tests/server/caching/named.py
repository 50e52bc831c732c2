"""A network of real daemons that go by name, and whose server reads a file that the test edits."""

import json
import os
import signal

from sppda_server.caching.sizing import bare_array
from tests.support import same, together, wait_until

SHARES = 'helper_memory = "1/2"\nprivate_memory = "1/6"\nmax_subfiles = 60'
HELPERS, USERS = ("north", "south", "west"), "abcdefgh"


class Named:
    def __init__(self, network, files, transport="relay", scheme=SHARES):
        self.net = net = network(files, bare_array((3, 3, 2)), transport, window=2, start=False)
        self.files, self.scheme, self.path = files, scheme, net.folder / "edited.toml"
        self.nodes = dict(zip([*HELPERS, *USERS], [*net.helpers, *net.users], strict=True))
        for name, node in self.nodes.items():
            net.flags[node] += ["--id", name]
        net.flags["server"] += ["--config", str(self.path)]
        self.members = {}

    def write(self, more="", **members):
        """Each helper's users are the letters of a word."""
        self.members = members or self.members
        tables = [
            f'[[helpers]]\nname = "{name}"\nusers = {json.dumps(list(users))}'
            for name, users in self.members.items()
        ]
        self.path.write_text("\n".join(["[scheme]", self.scheme, more, *tables]))

    def start(self, **members):
        self.write(**members)
        self.net.start(*(node for node in ("server", "relay") if node in self.net.nodes))
        return self.settle()

    def hang_up(self):
        """Returns once the server has noticed."""

        def noticed():
            log = self.net.log("server")
            return sum(map(log.count, ("serving <", "refused the new", "as they were")))

        before = noticed()
        os.kill(self.net.pids["server"], signal.SIGHUP)
        wait_until(lambda: noticed() > before)

    def start_newcomers(self):
        listed = [self.nodes[name] for name in [*self.members, *"".join(self.members.values())]]
        for node in set(listed).difference(self.net.pids):
            self.net.start(node)

    def settle(self):
        self.start_newcomers()
        path = (
            "direct"
            if self.net.site.deployment.transport == "direct"
            else self.net.site.deployment.transport
        )
        return self.net.site.wait_ready(
            60, also=lambda status: [one["name"] for one in status["users"] if one["path"] != path]
        )

    def held(self, *names):
        return sum(
            path.stat().st_size for name in names for path in self.net.cache_files(self.nodes[name])
        )

    def assert_codes(self):
        """At exactly the rate that the status tells."""
        demands = list(zip("".join(self.members.values()), self.files, strict=False))
        with self.net.counting() as counts:
            replies = together(
                lambda one: self.net.request(self.nodes[one[0]], f"/files/{one[1]}"), demands
            )
        assert same([reply.body for reply in replies], [self.files[name] for _, name in demands])
        status, size = self.net.status(), len(replies[0].body)
        assert (counts["payload"], counts["repair"]) == (status["S"] * -(-size // status["F"]), 0)
