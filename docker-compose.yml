# Kafka, MongoDB and Azurite for development: `docker compose up --wait`.
# None has a password or TLS, so their ports are published on loopback only.
#
#            From this machine                                   From another container
#   Kafka    127.0.0.1:9092                                      kafka:19092
#   MongoDB  mongodb://127.0.0.1:27017/?directConnection=true    mongodb://mongodb:27017/?directConnection=true
#   Azurite  UseDevelopmentStorage=true                          http://azurite:10001/devstoreaccount1
#
# The `cluster` profile adds three silos of the chat, at http://127.0.0.1:3001, 3002 and 3003:
#
#   MILLRACE_CLUSTER_SECRET=$(openssl rand -hex 32) docker compose --profile cluster up --build --wait

x-chat: &chat
  profiles: [cluster]
  build: .
  # Each silo advertises its container's host name, and its port for the others is not published.
  command:
    - node
    - dist/apps/chat/main.js
    - --host=0.0.0.0
    - --port=3000
    - --cluster-host=0.0.0.0
    - --cluster-port=11111
    - --kafka=kafka:19092
  environment:
    MILLRACE_MONGODB_URL: mongodb://mongodb:27017/?directConnection=true
    # A silo refuses to start without it. To require it here would stop the other services too.
    MILLRACE_CLUSTER_SECRET: ${MILLRACE_CLUSTER_SECRET:-}
  depends_on:
    kafka:
      condition: service_healthy
    mongodb:
      condition: service_healthy
  restart: on-failure:5
  healthcheck:
    test: ["CMD", "node", "-e", "fetch('http://127.0.0.1:3000/health').then(({ ok }) => process.exit(ok ? 0 : 1))"]
    interval: 5s
    timeout: 10s
    retries: 6
    start_period: 30s

services:
  kafka:
    image: apache/kafka:4.1.1
    ports:
      - "127.0.0.1:9092:9092"
    # Once any setting is given the image drops its own defaults, so this is the whole configuration.
    environment:
      CLUSTER_ID: bWlsbHJhY2UtZGV2LTAwMQ
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INTERNAL
      # A client goes on to the address that the broker advertises, so each side of the network needs its own listener.
      KAFKA_LISTENERS: EXTERNAL://:9092,INTERNAL://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: EXTERNAL://127.0.0.1:9092,INTERNAL://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: EXTERNAL:PLAINTEXT,INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
    volumes:
      - kafka:/var/lib/kafka/data
    healthcheck:
      test: ["CMD", "/opt/kafka/bin/kafka-topics.sh", "--bootstrap-server", "127.0.0.1:9092", "--list"]
      interval: 10s
      timeout: 20s
      retries: 12
      start_period: 10s

  mongodb:
    image: mongo:7.0.21
    command: ["mongod", "--replSet", "rs0", "--bind_ip_all"]
    ports:
      - "127.0.0.1:27017:27017"
    volumes:
      - mongodb:/data/db
    # The first check makes the server a replica set of one. It is healthy once it has elected itself.
    healthcheck:
      test:
        - CMD
        - mongosh
        - --quiet
        - --eval
        - >-
          if (!db.hello().setName) rs.initiate({ _id: 'rs0', members: [{ _id: 0, host: '127.0.0.1:27017' }] });
          quit(db.hello().isWritablePrimary ? 0 : 1);
      interval: 5s
      timeout: 15s
      retries: 24
      start_period: 5s

  azurite:
    image: mcr.microsoft.com/azure-storage/azurite:3.35.0
    command:
      - azurite-queue
      - --queueHost=0.0.0.0
      - --queuePort=10001
      - --location=/data
      - --skipApiVersionCheck
      - --disableProductStyleUrl
      - --disableTelemetry
      - --silent
    ports:
      - "127.0.0.1:10001:10001"
    volumes:
      - azurite:/data
    healthcheck:
      test: ["CMD", "node", "-e", "require('node:net').connect(10001, '127.0.0.1', () => process.exit(0))"]
      interval: 5s
      timeout: 5s
      retries: 12
      start_period: 5s

  chat-1:
    <<: *chat
    hostname: chat-1
    ports:
      - "127.0.0.1:3001:3000"

  chat-2:
    <<: *chat
    hostname: chat-2
    ports:
      - "127.0.0.1:3002:3000"

  chat-3:
    <<: *chat
    hostname: chat-3
    ports:
      - "127.0.0.1:3003:3000"

volumes:
  kafka:
  mongodb:
  azurite:
