# K=5 F=6 Z=4 Zh=3 S=3, rate 0.5. Written by `sppda compose`; see docs/how-to/compose.md.
#   docker compose up                               dashboard at http://127.0.0.1:8700/
#   docker compose run --rm driver                  deliver and verify; exits 0 or 1
#   docker compose port user-1 8700                 where a user serves /files/
#   SPPDA_TRANSPORT=multicast docker compose up
#   SPPDA_LIBRARY=./my-files docker compose up
#   docker compose down --volumes
x-container: &container
  image: ${SPPDA_IMAGE:-sppda}
  init: true
  read_only: true
  cap_drop: [ALL]
  dns: [127.0.0.1]
  pull_policy: never
  security_opt: ['no-new-privileges:true']
x-health: &health
  test:
    - CMD
    - python3
    - -IS
    - -c
    - |
      import socket
      with socket.create_connection(("127.0.0.1", 8700)) as daemon:
          daemon.sendall(b"GET /healthz HTTP/1.0\r\n\r\n")
          assert b" 200 " in daemon.recv(99)
  interval: 5s
  timeout: 5s
  start_period: 60s
x-settings: &settings
  SPPDA_LISTEN: 0.0.0.0:8700
  SPPDA_SERVER: http://server:8700
  SPPDA_TOKEN: ${SPPDA_TOKEN:-}
  SPPDA_INSECURE: '1'
  SPPDA_STATE: /state
  SPPDA_TRANSPORT: ${SPPDA_TRANSPORT:-relay}
x-network: &network
  SPPDA_STACK_NETWORK: '{"profile": [3, 2], "helper_rows": 3, "server": {"window": 1.0}}'
  SPPDA_STACK_ARRAY_1: |
    * * * * 1
    * * * 1 *
    * * * 2 3
    * 1 2 * *
    1 * 3 * *
    2 3 * * *
services:
  server:
    <<: *container
    command: [container, server]
    environment:
      <<: [*settings, *network]
    healthcheck:
      <<: *health
      interval: 2s
    networks: ['link-${SPPDA_TRANSPORT:-relay}', dashboard]
    volumes:
      - server:/state
      - samples:/samples
      - ${SPPDA_LIBRARY:-samples}:/library:ro
    ports: ['127.0.0.1:${SPPDA_DASHBOARD_PORT:-8700}:8700']
    build:
      context: .
      args: [SPPDA_BASE]
  relay:
    <<: *container
    command: [container, relay]
    environment: *settings
    healthcheck:
      <<: *health
      interval: 2s
    networks:
      link-relay: {}
      local-1:
        aliases: [relay-local]
      local-2:
        aliases: [relay-local]
    depends_on:
      server:
        condition: service_healthy
  helper-1:
    <<: *container
    command: [container, helper, '1']
    environment: *settings
    healthcheck: *health
    networks: ['link-${SPPDA_TRANSPORT:-relay}', local-1]
    volumes: ['helper-1:/state']
    depends_on:
      relay:
        condition: service_healthy
  helper-2:
    <<: *container
    command: [container, helper, '2']
    environment: *settings
    healthcheck: *health
    networks: ['link-${SPPDA_TRANSPORT:-relay}', local-2]
    volumes: ['helper-2:/state']
    depends_on:
      relay:
        condition: service_healthy
  user-1:
    <<: *container
    command: [container, user, '1']
    environment: *settings
    healthcheck: *health
    networks: ['link-${SPPDA_TRANSPORT:-relay}', local-1, gateway]
    volumes: ['user-1:/state']
    depends_on:
      relay:
        condition: service_healthy
    ports: ['127.0.0.1:${SPPDA_GATEWAY_PORT:-8702}:8700']
  user-2:
    <<: *container
    command: [container, user, '2']
    environment: *settings
    healthcheck: *health
    networks: ['link-${SPPDA_TRANSPORT:-relay}', local-1, gateway]
    volumes: ['user-2:/state']
    depends_on:
      relay:
        condition: service_healthy
    ports: ['127.0.0.1:${SPPDA_GATEWAY_PORT_2:-0}:8700']
  user-3:
    <<: *container
    command: [container, user, '3']
    environment: *settings
    healthcheck: *health
    networks: ['link-${SPPDA_TRANSPORT:-relay}', local-1, gateway]
    volumes: ['user-3:/state']
    depends_on:
      relay:
        condition: service_healthy
    ports: ['127.0.0.1:${SPPDA_GATEWAY_PORT_3:-0}:8700']
  user-4:
    <<: *container
    command: [container, user, '4']
    environment: *settings
    healthcheck: *health
    networks: ['link-${SPPDA_TRANSPORT:-relay}', local-2, gateway]
    volumes: ['user-4:/state']
    depends_on:
      relay:
        condition: service_healthy
    ports: ['127.0.0.1:${SPPDA_GATEWAY_PORT_4:-0}:8700']
  user-5:
    <<: *container
    command: [container, user, '5']
    environment: *settings
    healthcheck: *health
    networks: ['link-${SPPDA_TRANSPORT:-relay}', local-2, gateway]
    volumes: ['user-5:/state']
    depends_on:
      relay:
        condition: service_healthy
    ports: ['127.0.0.1:${SPPDA_GATEWAY_PORT_5:-0}:8700']
  driver:
    <<: *container
    command: [container, driver]
    environment:
      <<: [*settings, *network]
    networks: [dashboard, local-1, local-2]
    depends_on: [server, relay, helper-1, helper-2, user-1, user-2, user-3, user-4, user-5]
networks:
  link-relay:
    internal: true
  link-multicast:
    internal: true
    driver_opts:
      com.docker.network.bridge.inhibit_ipv4: 'true'
    ipam:
      config:
        - subnet: 224.0.0.0/3
          ip_range: 240.1.0.0/16
          gateway: 240.0.0.1
  link-direct:
    internal: true
  local-1:
    internal: true
  local-2:
    internal: true
  dashboard: {}
  gateway: {}
volumes:
  samples: {}
  server: {}
  helper-1: {}
  helper-2: {}
  user-1: {}
  user-2: {}
  user-3: {}
  user-4: {}
  user-5: {}
