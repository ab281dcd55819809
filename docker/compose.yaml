# Written by 'forz lab export'. Forz's docs/docker.md is the manual.
services:
  ce1:
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args: {BASE: '${FORZ_BASE:-debian:13-slim}'}
    hostname: ce1
    command: [start, ce]
    environment: {LINKS: ctl0=198.19.0.0/24 data0=198.19.1.0/24}
    init: true
    tmpfs: [/run]
    volumes: ['./config:/config:ro', 'key:/etc/forz', 'ce1:/var/lib/forz']
    cap_add: [NET_ADMIN, NET_RAW, SYS_ADMIN]
    security_opt: ['apparmor:unconfined']
    devices: [/dev/net/tun]
    restart: unless-stopped
    healthcheck:
      test: [CMD, forz, status, --check]
      interval: '5s'
      timeout: '10s'
      retries: 3
      start_period: '60s'
    networks:
      control: {ipv4_address: 198.19.0.201}
      data: {ipv4_address: 198.19.1.201}
  fe1:
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args: {BASE: '${FORZ_BASE:-debian:13-slim}'}
    hostname: fe1
    command: [start, fe]
    environment: {LINKS: ctl0=198.19.0.0/24 data0=198.19.1.0/24, CABLES: p1=198.19.2.0/29 p2=198.19.2.8/29}
    init: true
    tmpfs: [/run]
    volumes: ['./config:/config:ro', 'key:/etc/forz', 'fe1:/var/lib/forz']
    cap_add: [NET_ADMIN, NET_RAW, SYS_ADMIN]
    security_opt: ['apparmor:unconfined']
    devices: [/dev/net/tun]
    restart: unless-stopped
    healthcheck:
      test: [CMD, forz, status, --check]
      interval: '5s'
      timeout: '10s'
      retries: 3
      start_period: '60s'
    networks:
      control: {ipv4_address: 198.19.0.1}
      data: {ipv4_address: 198.19.1.1}
      link1: {ipv4_address: 198.19.2.1}
      link2: {ipv4_address: 198.19.2.9}
  fe2:
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args: {BASE: '${FORZ_BASE:-debian:13-slim}'}
    hostname: fe2
    command: [start, fe]
    environment: {LINKS: ctl0=198.19.0.0/24 data0=198.19.1.0/24, CABLES: p1=198.19.2.16/29 p2=198.19.2.24/29}
    init: true
    tmpfs: [/run]
    volumes: ['./config:/config:ro', 'key:/etc/forz', 'fe2:/var/lib/forz']
    cap_add: [NET_ADMIN, NET_RAW, SYS_ADMIN]
    security_opt: ['apparmor:unconfined']
    devices: [/dev/net/tun]
    restart: unless-stopped
    healthcheck:
      test: [CMD, forz, status, --check]
      interval: '5s'
      timeout: '10s'
      retries: 3
      start_period: '60s'
    networks:
      control: {ipv4_address: 198.19.0.2}
      data: {ipv4_address: 198.19.1.2}
      link3: {ipv4_address: 198.19.2.17}
      link4: {ipv4_address: 198.19.2.25}
  nem:
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args: {BASE: '${FORZ_BASE:-debian:13-slim}'}
    hostname: nem
    command: [start, nem]
    environment: {LINKS: ctl0=198.19.0.0/24, FORZ_TRANSPORT: '${FORZ_TRANSPORT:-}'}
    init: true
    tmpfs: [/run]
    volumes: ['./config:/config:ro', 'key:/etc/forz']
    cap_add: [NET_ADMIN]
    depends_on: [ce1, fe1, fe2]
    networks:
      control: {ipv4_address: 198.19.0.250}
  h1:
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args: {BASE: '${FORZ_BASE:-debian:13-slim}'}
    hostname: h1
    command: [start, host]
    environment: {CABLES: eth0=198.19.2.0/29}
    init: true
    tmpfs: [/run]
    volumes: ['./config:/config:ro']
    cap_add: [NET_ADMIN, NET_RAW, SYS_ADMIN]
    security_opt: ['apparmor:unconfined']
    depends_on:
      nem: {condition: service_completed_successfully}
    networks:
      link1: {ipv4_address: 198.19.2.2}
  h2:
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args: {BASE: '${FORZ_BASE:-debian:13-slim}'}
    hostname: h2
    command: [start, host]
    environment: {CABLES: eth0=198.19.2.16/29}
    init: true
    tmpfs: [/run]
    volumes: ['./config:/config:ro']
    cap_add: [NET_ADMIN, NET_RAW, SYS_ADMIN]
    security_opt: ['apparmor:unconfined']
    depends_on:
      nem: {condition: service_completed_successfully}
    networks:
      link3: {ipv4_address: 198.19.2.18}
  ospf:
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args: {BASE: '${FORZ_BASE:-debian:13-slim}'}
    hostname: ospf
    command: [start, host]
    environment: {CABLES: eth0=198.19.2.8/29}
    init: true
    tmpfs: [/run]
    volumes: ['./config:/config:ro']
    cap_add: [NET_ADMIN, NET_RAW, SYS_ADMIN]
    security_opt: ['apparmor:unconfined']
    depends_on:
      nem: {condition: service_completed_successfully}
    networks:
      link2: {ipv4_address: 198.19.2.10}
  bgp:
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args: {BASE: '${FORZ_BASE:-debian:13-slim}'}
    hostname: bgp
    command: [start, host]
    environment: {CABLES: eth0=198.19.2.24/29}
    init: true
    tmpfs: [/run]
    volumes: ['./config:/config:ro']
    cap_add: [NET_ADMIN, NET_RAW, SYS_ADMIN]
    security_opt: ['apparmor:unconfined']
    depends_on:
      nem: {condition: service_completed_successfully}
    networks:
      link4: {ipv4_address: 198.19.2.26}
volumes:
  key: {}
  ce1: {}
  fe1: {}
  fe2: {}
networks:
  control:
    driver_opts:
      com.docker.network.bridge.enable_ip_masquerade: 'false'
      com.docker.network.bridge.inhibit_ipv4: 'true'
      com.docker.network.driver.mtu: '9100'
    ipam:
      config:
      - {subnet: 198.19.0.0/24, gateway: 198.19.0.254}
  data:
    driver_opts:
      com.docker.network.bridge.enable_ip_masquerade: 'false'
      com.docker.network.bridge.inhibit_ipv4: 'true'
      com.docker.network.driver.mtu: '9100'
    ipam:
      config:
      - {subnet: 198.19.1.0/24, gateway: 198.19.1.254}
  link1:
    driver_opts:
      com.docker.network.bridge.enable_ip_masquerade: 'false'
      com.docker.network.bridge.inhibit_ipv4: 'true'
      com.docker.network.driver.mtu: '1500'
    ipam:
      config:
      - {subnet: 198.19.2.0/29, gateway: 198.19.2.6}
  link2:
    driver_opts:
      com.docker.network.bridge.enable_ip_masquerade: 'false'
      com.docker.network.bridge.inhibit_ipv4: 'true'
      com.docker.network.driver.mtu: '1500'
    ipam:
      config:
      - {subnet: 198.19.2.8/29, gateway: 198.19.2.14}
  link3:
    driver_opts:
      com.docker.network.bridge.enable_ip_masquerade: 'false'
      com.docker.network.bridge.inhibit_ipv4: 'true'
      com.docker.network.driver.mtu: '1500'
    ipam:
      config:
      - {subnet: 198.19.2.16/29, gateway: 198.19.2.22}
  link4:
    driver_opts:
      com.docker.network.bridge.enable_ip_masquerade: 'false'
      com.docker.network.bridge.inhibit_ipv4: 'true'
      com.docker.network.driver.mtu: '1500'
    ipam:
      config:
      - {subnet: 198.19.2.24/29, gateway: 198.19.2.30}
