# Three sites of three nodes, on an internal network. See docs/deployment.md.
version: "3.8"

x-node: &node
  image: ${TREECAST_IMAGE:-treecast}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  networks: [wan]
  volumes: ["${TREECAST_KEY_DIR:?name the folder that holds group.key}:/etc/treecast:ro", /data]

services:
  east-0:
    <<: *node
    command: node --name east-0 --zone east/east --join east-0:7400
  east-1:
    <<: *node
    command: node --name east-1 --zone east/east --join east-0:7400
  east-2:
    <<: *node
    command: node --name east-2 --zone east/east --join east-0:7400
  north-0:
    <<: *node
    command: node --name north-0 --zone north/north --join east-0:7400
  north-1:
    <<: *node
    command: node --name north-1 --zone north/north --join east-0:7400
  north-2:
    <<: *node
    command: node --name north-2 --zone north/north --join east-0:7400
  west-0:
    <<: *node
    command: node --name west-0 --zone west/west --join east-0:7400
  west-1:
    <<: *node
    command: node --name west-1 --zone west/west --join east-0:7400
  west-2:
    <<: *node
    command: node --name west-2 --zone west/west --join east-0:7400

networks:
  wan:
    internal: true
