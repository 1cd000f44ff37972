# A head-end on PostgreSQL. docs/operations.md has the steps.
services:
  head-end:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    environment:
      TIELINE_SERVER__NAMES: ${HEAD_END_NAME:-localhost}
      TIELINE_SERVER__DATABASE: postgresql://tieline@database/tieline
      TIELINE_SERVER__WORKERS: 2
      PGPASSWORD: ${POSTGRES_PASSWORD:?choose a password for the database}
    ports:
      - ${HEAD_END_ADDRESS:-127.0.0.1}:8443:8443
      - ${HEAD_END_ADDRESS:-127.0.0.1}:8444:8444
      - 127.0.0.1:8080:8080
    volumes:
      - data:/var/lib/tieline
    depends_on:
      database:
        condition: service_healthy
    stop_grace_period: 30s
    restart: unless-stopped

  database:
    image: postgres:15
    environment:
      POSTGRES_USER: tieline
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host=127.0.0.1, --username=tieline]
      interval: 2s
      retries: 30
    restart: unless-stopped

volumes:
  data:
    name: tieline-data
  database:
    name: tieline-database
