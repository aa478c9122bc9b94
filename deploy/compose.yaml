# Three sites of three nodes. Nodes meet on `wan`, and each site has a network of its own for the programs that use
# them. No network has a way out. See docs/deployment.md.
version: "3.8"

x-node: &node
  image: ${TREECAST_IMAGE:-treecast}
  command: node --join seeds --found-if-first --http 0.0.0.0:7480
  restart: unless-stopped
  read_only: true
  tmpfs: ["/tmp:mode=1777"]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes: ["${TREECAST_KEY_DIR:?name the folder that holds group.key}:/etc/treecast:ro", /data]

x-east: &east
  <<: *node
  environment: {TREECAST_ZONE: us/east}
  networks: {wan: {aliases: [seeds]}, east: {}}

x-north: &north
  <<: *node
  environment: {TREECAST_ZONE: eu/north}
  networks: {wan: {aliases: [seeds]}, north: {}}

x-west: &west
  <<: *node
  environment: {TREECAST_ZONE: us/west}
  networks: {wan: {aliases: [seeds]}, west: {}}

services:
  east-0: {<<: *east, hostname: east-0}
  east-1: {<<: *east, hostname: east-1}
  east-2: {<<: *east, hostname: east-2}
  north-0: {<<: *north, hostname: north-0}
  north-1: {<<: *north, hostname: north-1}
  north-2: {<<: *north, hostname: north-2}
  west-0: {<<: *west, hostname: west-0}
  west-1: {<<: *west, hostname: west-1}
  west-2: {<<: *west, hostname: west-2}

networks:
  wan: {internal: true}
  east: {internal: true}
  north: {internal: true}
  west: {internal: true}
