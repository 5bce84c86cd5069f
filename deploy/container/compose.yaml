# Three sites and an aggregator on one machine, on the files that `make demo` writes. For trying things out:
# real sites run on their own machines, and each gets only its own invite.
#   docker compose -f deploy/container/compose.yaml up --build -d
#   docker compose -f deploy/container/compose.yaml exec aggregator smr-server fit 'late ~ distance' --family binomial
name: smr

x-hardened: &hardened
  build: {context: ../.., dockerfile: deploy/container/Dockerfile}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-site: &site
  <<: *hardened
  restart: "on-failure:10"
  depends_on:
    aggregator: {condition: service_healthy}

services:
  setup:
    <<: *hardened
    command:
      - sh
      - -ec
      - |
        test -e /state/server.yaml || smr-server init --host aggregator --port 7443
        for site in EWR JFK LGA; do
          test -e /invites/$$site || smr-server invite $$site --out /invites/$$site
        done
    volumes: ["aggregator:/state", "invites:/invites"]

  aggregator:
    <<: *hardened
    command: [smr-server, serve]
    restart: "on-failure:10"
    depends_on:
      setup: {condition: service_completed_successfully}
    healthcheck:
      test: [CMD, smr-server, sites]
      interval: 10s
    volumes: ["aggregator:/state"]

  ewr:
    <<: *site
    command: [smr-client, --data, /data, --join, /invites/EWR]
    volumes: ["ewr:/state", "invites:/invites:ro", "../../build/demo/EWR:/data:ro"]

  jfk:
    <<: *site
    command: [smr-client, --data, /data, --join, /invites/JFK]
    volumes: ["jfk:/state", "invites:/invites:ro", "../../build/demo/JFK:/data:ro"]

  lga:
    <<: *site
    command: [smr-client, --data, /data, --join, /invites/LGA]
    volumes: ["lga:/state", "invites:/invites:ro", "../../build/demo/LGA:/data:ro"]

volumes: {aggregator: {}, invites: {}, ewr: {}, jfk: {}, lga: {}}
