# From the repository's root: docker build -f deploy/Dockerfile -t tieline .
FROM python:3.13-slim AS build
WORKDIR /source
COPY requirements requirements
RUN python -m venv /opt/tieline \
 && /opt/tieline/bin/pip install --no-cache-dir --no-deps --require-hashes -r requirements/run.txt
COPY . .
RUN /opt/tieline/bin/pip install --no-cache-dir --no-deps .

FROM python:3.13-slim
RUN useradd --system --create-home tieline && install -d -o tieline -m 700 /var/lib/tieline
COPY --from=build /opt/tieline /opt/tieline
ENV PATH=/opt/tieline/bin:$PATH \
    TIELINE_DIR=/var/lib/tieline \
    TIELINE_SERVER__HOST=0.0.0.0 \
    TIELINE_SERVER__CONSOLE_HOST=0.0.0.0
USER tieline
WORKDIR /home/tieline
VOLUME /var/lib/tieline
EXPOSE 8443 8444 8080
# Beyond loopback the console serves TLS.
HEALTHCHECK --start-period=30s CMD ["python", "-c", "import ssl, urllib.request as r; r.urlopen('https://127.0.0.1:8080/healthz', context=ssl._create_unverified_context())"]
CMD ["tieline", "serve"]
