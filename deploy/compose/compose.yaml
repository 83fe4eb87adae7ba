# `docker compose up` trains, and leaves the run in ./run. ./up does the same for any settings, and cleans up after it.
# docs/deploy.md lists the variables. This suits docker-compose 1.29 and Compose v2 or later.
x-process: &process
  image: ${IMAGE:-covey:gymnasium}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # An environment's requirements are installed here.
  tmpfs: ["/tmp:exec"]

x-prepared: &prepared
  <<: *process
  depends_on:
    prepare: {condition: service_completed_successfully}

x-checks: &checks
  interval: 10s
  timeout: 10s
  start_period: 60s

# Only in this short form does every Compose make a missing folder.
x-run-folder: &run-folder "${RUN:-./run}:/data"

x-code: &code
  type: bind
  source: ${CODE:-./env}
  target: /env
  read_only: true

x-shard: &shard
  <<: *prepared
  command:
    - replay
    - --listen=0.0.0.0:7071
    - --data=/data
    - --until-done
    - --token-file=/tokens/main/token
    - --writer-token-file=/tokens/writer/token
  restart: on-failure
  healthcheck:
    <<: *checks
    test: [CMD, covey, status, "127.0.0.1:7071", --token-file=/tokens/main/token]

services:
  prepare:
    <<: *process
    build:
      context: ../..
      dockerfile: deploy/Dockerfile
      target: gymnasium
    entrypoint: [sh, /compose/prepare]
    environment:
      COVEY_TOKEN: ${COVEY_TOKEN:-}
      COVEY_WRITER_TOKEN: ${COVEY_WRITER_TOKEN:-}
      ENV_FILE: ${ENV_FILE:-}
    user: "0:0"
    cap_add: [CHOWN, DAC_READ_SEARCH]
    network_mode: none
    volumes: [*run-folder, ".:/compose:ro", "token:/tokens/main", "writer-token:/tokens/writer"]

  replay-0:
    <<: *shard
    volumes: ["replay-0:/data", "token:/tokens/main:ro", "writer-token:/tokens/writer:ro"]

  replay-1:
    <<: *shard
    volumes: ["replay-1:/data", "token:/tokens/main:ro", "writer-token:/tokens/writer:ro"]

  learner:
    <<: *prepared
    command:
      - learner
      - --listen=0.0.0.0:7070
      - --replay=replay-0:7071,replay-1:7071
      - --out=/data
      - --linger=10
      - --token-file=/tokens/main/token
      - --writer-token-file=/tokens/writer/token
    env_file: ${ENV_FILE:-no-settings.env}
    environment:
      COVEY_ALGO: ${COVEY_ALGO:-}
      COVEY_ENV: ${COVEY_ENV-Pendulum-v1}
      COVEY_SEED: ${COVEY_SEED:-}
      COVEY_STEPS: ${COVEY_STEPS:-}
      # Root gives way to this folder's owner before covey starts, for which it needs the capabilities below.
      RUN_AS_OWNER_OF: /data
    user: ${RUN_OWNER:-0:0}
    cap_add: [SETUID, SETGID]
    volumes: [*run-folder, *code, "token:/tokens/main:ro", "writer-token:/tokens/writer:ro"]
    ports: ["127.0.0.1:${PORT:-7070}:7070"]
    # Each start resumes from the newest checkpoint. One is written on a stop, given the time.
    restart: on-failure:5
    stop_grace_period: 60s
    healthcheck:
      <<: *checks
      test: [CMD, covey, status, "127.0.0.1:7070", --token-file=/tokens/main/token]

  actor:
    <<: *prepared
    command: [actor, --learner=learner:7070, --token-file=/tokens/writer/token]
    volumes: [*code, "writer-token:/tokens/writer:ro"]
    restart: on-failure
    deploy: {replicas: 2}

volumes:
  replay-0:
  replay-1:
  token:
  writer-token:
