#!/usr/bin/env bash
# Run the conformance suite on the Numba backend with an AArch64 Python, under QEMU.
# It needs Debian 12 with qemu-user-static, and writes only to the folder that it is given.
set -euo pipefail
project=$(realpath "$(dirname "$0")/..")
mkdir -p "$1"/{state/lists/partial,cache/archives/partial,root}
cd "$1"

if [ ! -d site ]; then
    touch status
    apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64
        -o Dir::State="$PWD/state" -o Dir::State::status="$PWD/status" -o Dir::Cache="$PWD/cache")
    "${apt[@]}" update
    "${apt[@]}" install --download-only --no-install-recommends python3.11 libstdc++6 libgomp1
    for package in cache/archives/*.deb; do dpkg -x "$package" root; done
fi
pip wheel -q --no-deps -w wheel "$project"
pip install -q --upgrade --target site --python-version 3.11 --only-binary=:all: \
    --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 wheel/*.whl numba

# Under QEMU, /proc/cpuinfo describes the host, so the processor is named.
export NUMBA_CPU_NAME=neoverse-n1 PYTHONPATH=site TREEILQR_CACHE_DIR=compiled
qemu-aarch64-static -cpu neoverse-n1 -L root root/usr/bin/python3.11 -m treeilqr.testing numba
