# From the top of the checkout:  docker build -f deploy/Dockerfile -t onehop .
# Any base with Python 3.11 or later and its venv module will do.
ARG BASE_IMAGE=python:3.11-slim

FROM ${BASE_IMAGE} AS build
COPY . /source
RUN python3 -m venv /opt/onehop \
 && /opt/onehop/bin/pip install --no-cache-dir "/source[mqtt]" \
 && /opt/onehop/bin/pip uninstall --yes pip setuptools

FROM ${BASE_IMAGE}
COPY --from=build /opt/onehop /opt/onehop
# A new volume takes its folder's mode, so it can be written by whichever user the container runs as.
RUN mkdir -m 1777 /state
ENV PATH=/opt/onehop/bin:$PATH OPENBLAS_NUM_THREADS=1
USER 10001:10001
ENTRYPOINT ["onehop"]
CMD ["--help"]
