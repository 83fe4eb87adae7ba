# From the repository's root: docker build -f deploy/Dockerfile --target plain|gymnasium|cuda .
ARG RUST_IMAGE=rust:1.95-bookworm
ARG BASE_IMAGE=debian:bookworm-slim
# burn compiles its kernels at run time, which takes the toolkit's headers and so a `devel` image.
ARG CUDA_IMAGE=nvidia/cuda:12.8.1-devel-ubuntu24.04

FROM ${RUST_IMAGE} AS build
# A binary in the build context, to use in place of compiling one.
ARG BINARY=
WORKDIR /source
COPY . .
RUN deploy/image/build "$BINARY"

# Shards, and runs with a built-in environment or with none.
FROM ${BASE_IMAGE} AS plain
COPY --from=build /covey /usr/local/bin/covey
# A new volume takes its owner from the folder that it is mounted on.
RUN install -d -o 10001 -g 10001 /data
USER 10001:10001
WORKDIR /data
ENTRYPOINT ["covey"]

FROM plain AS gymnasium
USER 0
COPY deploy/image/add-gymnasium /usr/local/sbin/
RUN add-gymnasium
# Each actor has one Python process, and NumPy would start a thread for every core of the node.
ENV COVEY_PYTHON=/opt/gymnasium/bin/python OMP_NUM_THREADS=1
USER 10001:10001

FROM ${RUST_IMAGE} AS build-cuda
ARG BINARY=
WORKDIR /source
COPY . .
# The bindings are chosen at build time, and must not be newer than CUDA_IMAGE's toolkit.
ARG CUDARC_CUDA_VERSION=12080
RUN deploy/image/build "$BINARY" --features cuda

# The learner evaluates, so it needs the environments too.
FROM ${CUDA_IMAGE} AS cuda
COPY deploy/image/add-gymnasium /usr/local/sbin/
RUN add-gymnasium && install -d -o 10001 -g 10001 /data
COPY --from=build-cuda /covey /usr/local/bin/covey
ENV COVEY_PYTHON=/opt/gymnasium/bin/python OMP_NUM_THREADS=1
USER 10001:10001
WORKDIR /data
ENTRYPOINT ["covey"]
