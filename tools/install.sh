#!/bin/sh
# Installs the checkout into .build/library, quietly unless that fails.
set -eu
cd "$(dirname "$0")/.."
mkdir -p .build/library
echo "Building ursm into .build/library" >&2
if ! MAKEFLAGS=-j2 R CMD INSTALL --library=.build/library . \
    >.build/install.log 2>&1; then
    cat .build/install.log >&2
    exit 1
fi
