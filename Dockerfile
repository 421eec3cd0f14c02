# scripts/check-minimal-root runs these steps without a Docker engine; it knows FROM, RUN, COPY, ENV, USER and WORKDIR.
FROM debian:trixie-slim

# The compiler stays, for users' own forms. The rest is what Gmsh links to.
RUN apt-get update \
 && apt-get install -y --no-install-recommends ca-certificates gcc libc6-dev python3-dev python3-venv \
    libgl1 libglu1-mesa libgomp1 libxcursor1 libxfixes3 libxft2 libxinerama1 libxrender1 \
 && rm -rf /var/lib/apt/lists/*

ENV PATH=/opt/branchpoint/bin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
COPY requirements.txt /tmp/source/
RUN python3 -m venv /opt/branchpoint && pip install --no-cache-dir --no-deps -r /tmp/source/requirements.txt

COPY pyproject.toml README.md LICENSE /tmp/source/
COPY src /tmp/source/src
COPY forms /tmp/source/forms
COPY geometries /tmp/source/geometries
COPY examples /tmp/source/examples
COPY scripts/precompile.py /tmp/source/
RUN pip install --no-cache-dir --no-deps --no-build-isolation /tmp/source

# The cache is open to all, so that `docker run --user` works with any id.
ENV XDG_CACHE_HOME=/var/cache/branchpoint
ENV MPLCONFIGDIR=/tmp/matplotlib
RUN python /tmp/source/precompile.py && chmod -R a+rwX /var/cache/branchpoint && rm -rf /tmp/source \
 && useradd --create-home --uid 1000 branchpoint && install -d -o branchpoint /data

USER branchpoint
WORKDIR /data
CMD ["branchpoint", "--help"]
