# Build from the root of the repository:
#
#   docker build -f clusters/kuberay/Dockerfile --build-arg JOB=jobs/quickstart -t REGISTRY/my-job:1 .
FROM python:3.11-slim

# KubeRay's health probes call wget. Add what your simulator needs, such as a compiler.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/*

# Ray's version is also in rayjob.yaml.
COPY pyproject.toml README.md LICENSE /source/
COPY distributed_sa /source/distributed_sa
RUN pip install --no-cache-dir "ray[default]==2.61.0" /source

RUN useradd --create-home --uid 1000 ray
ARG JOB=jobs/quickstart
COPY --chown=ray ${JOB} /job
RUN python -c 'import tomllib; print(*tomllib.load(open("/job/job.toml", "rb")).get("requirements", []), sep="\n")' \
        > /source/requirements.txt \
    && pip install --no-cache-dir -r /source/requirements.txt

USER 1000
WORKDIR /job
ENV RAY_USAGE_STATS_ENABLED=0
