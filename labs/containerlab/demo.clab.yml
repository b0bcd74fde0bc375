# Written by `mcmrp-lab export containerlab`.
name: demo
topology:
  defaults:
    kind: linux
    image: mcmrpd:latest
  nodes:
    studio:
      entrypoint: sleep
      cmd: infinity
      exec:
      - ip address add 10.0.5.101/24 dev eth1
      - ip route add 10.0.0.0/8 via 10.0.5.1
      - ip route add 224.0.0.0/4 dev eth1
    alice:
      entrypoint: sleep
      cmd: infinity
      exec:
      - ip address add 10.0.6.101/24 dev eth1
      - ip route add 10.0.0.0/8 via 10.0.6.1
      - ip route add 224.0.0.0/4 dev eth1
    bob:
      entrypoint: sleep
      cmd: infinity
      exec:
      - ip address add 10.0.7.101/24 dev eth1
      - ip route add 10.0.0.0/8 via 10.0.7.1
      - ip route add 224.0.0.0/4 dev eth1
    west:
      binds:
      - west.toml:/etc/mcmrpd/mcmrpd.toml:ro
      exec:
      - ip address add 10.255.0.1/32 dev lo
      - ip address add 10.0.1.1/24 dev to-lossy
      - ip address add 10.0.3.1/24 dev to-clean
      - ip address add 10.0.5.1/24 dev to-studio
    lossy:
      binds:
      - lossy.toml:/etc/mcmrpd/mcmrpd.toml:ro
      exec:
      - ip address add 10.255.0.2/32 dev lo
      - ip address add 10.0.1.2/24 dev to-west
      - ip address add 10.0.2.1/24 dev to-east
    clean:
      binds:
      - clean.toml:/etc/mcmrpd/mcmrpd.toml:ro
      exec:
      - ip address add 10.255.0.3/32 dev lo
      - ip address add 10.0.3.2/24 dev to-west
      - ip address add 10.0.4.1/24 dev to-east
    east:
      binds:
      - east.toml:/etc/mcmrpd/mcmrpd.toml:ro
      exec:
      - ip address add 10.255.0.4/32 dev lo
      - ip address add 10.0.2.2/24 dev to-lossy
      - ip address add 10.0.4.2/24 dev to-clean
      - ip address add 10.0.6.1/24 dev to-alice
      - ip address add 10.0.7.1/24 dev to-bob
  links:
  - endpoints:
    - west:to-lossy
    - lossy:to-west
    mtu: 1500
  - endpoints:
    - lossy:to-east
    - east:to-lossy
    mtu: 1500
  - endpoints:
    - west:to-clean
    - clean:to-west
    mtu: 1500
  - endpoints:
    - clean:to-east
    - east:to-clean
    mtu: 1500
  - endpoints:
    - west:to-studio
    - studio:eth1
    mtu: 1500
  - endpoints:
    - east:to-alice
    - alice:eth1
    mtu: 1500
  - endpoints:
    - east:to-bob
    - bob:eth1
    mtu: 1500
