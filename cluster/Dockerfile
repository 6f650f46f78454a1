# The image for every node of a cluster. Build it from the top of the repository:
#   docker build -f cluster/Dockerfile -t jaxport:0.2.0 .
# For NVIDIA cards, add: --build-arg EXTRAS='[cuda]'
FROM python:3.11-slim-bookworm

# KubeRay's health probes call wget, and the cluster launcher copies files with rsync and ssh.
# Debian drops old versions of a package from its mirrors, so a pinned one would stop building.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends openssh-client procps rsync wget \
    && rm -rf /var/lib/apt/lists/*

ARG EXTRAS=""
COPY pyproject.toml README.md /opt/jaxport/
COPY jaxport /opt/jaxport/jaxport
# ray[default] adds the job server and the autoscaler's needs; boto3 is for the launcher on AWS.
RUN pip install --no-cache-dir "/opt/jaxport${EXTRAS}" "ray[default]==2.61.0" "boto3>=1.34,<2" \
    && install -d -o 1000 -m 755 /var/cache/jaxport \
    && useradd --create-home --uid 1000 ray

# Without these, NVIDIA's container runtime gives the container neither the cards nor their driver.
ENV NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility

USER 1000
# Ray's launcher reads this to place the token and its own files. Without it, they go under /root.
ENV HOME=/home/ray
WORKDIR /home/ray

# Compile the usual kernels now, and not on every new node. They serve processors like the builder's.
ENV JAXPORT_CACHE=/var/cache/jaxport
RUN JAX_PLATFORMS=cpu jaxport warm && chmod -R a+rX "$JAXPORT_CACHE"
CMD ["jaxport", "--help"]
