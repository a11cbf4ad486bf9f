# shellcheck shell=bash disable=SC2034
# Sourced by the other scripts. It moves to the top of the source tree.
set -euo pipefail
cd "$(dirname "$(realpath "${BASH_SOURCE[0]}")")/.."
PATH=$PATH:/usr/sbin:/sbin

build_dir=${TENURE_BUILD_DIR:-build}

# One job per core, as long as each has the 1.5 GiB that a large unity group can take.
jobs=$(awk -v cores="$(nproc)" '/^MemAvailable/ {
  fit = int($2 / 1572864); print (fit < 1 ? 1 : fit < cores ? fit : cores) }' /proc/meminfo)

step() { printf '\n== %s (at %d s)\n' "$1" "$SECONDS"; }

# configure FOLDER [CMAKE-OPTION...]
# A new folder gets a unity build, which is far quicker from cold; an old one keeps its settings.
configure() {
  local folder=$1 defaults=()
  shift
  if [[ ! -e $folder/CMakeCache.txt ]]; then
    defaults=(-G Ninja -DCMAKE_UNITY_BUILD=ON -DTENURE_TESTS=OFF)
  fi
  cmake -S . -B "$folder" --log-level=WARNING "${defaults[@]}" "$@"
}

# compile FOLDER [TARGET...]
compile() {
  local folder=$1
  shift
  cmake --build "$folder" --parallel "$jobs" --target "${@:-all}"
}
