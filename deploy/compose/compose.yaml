# Start this with ./up, which writes the variables to .env. It suits docker-compose 1.29 and Compose v2 or later.
x-process: &process
  image: ${IMAGE:-covey:gymnasium}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  tmpfs: [/tmp]

x-checks: &checks
  interval: 10s
  timeout: 10s
  start_period: 60s

x-shard: &shard
  <<: *process
  command: [replay, --listen=0.0.0.0:7071, --data=/data]
  environment:
    COVEY_TOKEN: ${COVEY_TOKEN:?start the cluster with ./up}
    COVEY_WRITER_TOKEN: ${COVEY_WRITER_TOKEN:?start the cluster with ./up}
  restart: unless-stopped
  healthcheck:
    <<: *checks
    test: [CMD, covey, status, "127.0.0.1:7071"]

services:
  replay-0:
    <<: *shard
    volumes: ["replay-0:/data"]

  replay-1:
    <<: *shard
    volumes: ["replay-1:/data"]

  learner:
    <<: *process
    command: [learner, --listen=0.0.0.0:7070, "--replay=replay-0:7071,replay-1:7071", --out=/data]
    env_file: .env
    user: ${RUN_OWNER:-10001:10001}
    volumes:
      - type: bind
        source: ${RUN:?start the cluster with ./up}
        target: /data
    ports: ["127.0.0.1:${PORT:-7070}:7070"]
    # Each start resumes from the newest checkpoint. One is written on a stop, given the time.
    restart: on-failure:5
    stop_grace_period: 60s
    healthcheck:
      <<: *checks
      test: [CMD, covey, status, "127.0.0.1:7070"]

  actor:
    <<: *process
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
      target: gymnasium
    command: [actor, --learner=learner:7070]
    environment:
      COVEY_WRITER_TOKEN: ${COVEY_WRITER_TOKEN:?start the cluster with ./up}
    restart: on-failure

volumes:
  replay-0:
  replay-1:
