# Sourced by the other scripts, from the project's root.

build_packages=(g++ cmake ninja-build libboost-dev libhwloc-dev libtbb-dev libfmt-dev libcli11-dev
  nlohmann-json3-dev libgtest-dev libbenchmark-dev libhiredis-dev librdkafka-dev
  libpq-dev libcpp-httplib-dev libcurl4-openssl-dev pkg-config python3)

# Many tests mostly wait.
tests_at_once=$(($(nproc) + 1))

# Installs those of the named Debian or Ubuntu packages that are missing, and says so.
need_packages() {
  if ! command -v dpkg-query >/dev/null; then
    echo "This is not Debian or Ubuntu; assuming the equivalents of these are installed: $*" >&2
    return
  fi
  local name missing=() sudo=()
  for name in "$@"; do
    [[ $(dpkg-query -W -f='${db:Status-Status}\n' "$name" 2>/dev/null | head -n 1) == installed ]] ||
      missing+=("$name")
  done
  ((${#missing[@]})) || return 0
  echo "Installing missing packages: ${missing[*]}" >&2
  ((EUID == 0)) || sudo=(sudo)
  "${sudo[@]}" apt-get update -qq >&2
  "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "${missing[@]}" >&2
}

# build PRESET [TARGET...]
build() {
  local preset=$1
  shift
  # A unity build takes half the time when all has to be built.
  cmake --preset "$preset" --log-level=WARNING \
    ${CI:+-DFLYBALL_WARNINGS_AS_ERRORS=ON -DCMAKE_UNITY_BUILD=ON} >/dev/null
  cmake --build --preset "$preset" -j "$(nproc)" ${1:+--target "$@"} >&2
}
