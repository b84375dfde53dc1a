#!/bin/sh
# Installs the Debian packages that are missing for one purpose: venv, run or test.
# Where that is not permitted it prints the line to run, and lets make go on: much works without.
set -u

qt="libegl1 libgl1 libglib2.0-0 libdbus-1-3 libfontconfig1 fonts-dejavu-core libxkbcommon0
    libxkbcommon-x11-0 libx11-xcb1 libxcb-cursor0 libxcb-icccm4 libxcb-image0 libxcb-keysyms1
    libxcb-randr0 libxcb-render-util0 libxcb-shape0 libxcb-xkb1"
case "$1" in
    venv) wanted="python3-venv" ;;
    run) wanted="$qt libsoapysdr0.8 libiio0" ;;
    test) wanted="g++ libsoapysdr-dev soapysdr0.8-module-rtlsdr libhamlib-utils" ;;
    *) echo "usage: $0 venv|run|test" >&2; exit 2 ;;
esac

if ! command -v dpkg-query >/dev/null; then
    echo "This is not a Debian system. If something is missing, install its equivalents of:" $wanted >&2
    exit 0
fi

installed() {
    dpkg-query --show --showformat='${Status}\n' "$1" 2>/dev/null | grep -q "ok installed"
}

missing=""
for package in $wanted; do
    # Newer releases add t64 to the names of some libraries.
    installed "$package" || installed "${package}t64" || missing="$missing $package"
done
[ -n "$missing" ] || exit 0

# Recommended extras would bring SoapySDR's network modules, which search for radios.
install="apt-get install --yes --no-install-recommends$missing"
as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo -n "$@" 2>/dev/null; fi
}
if as_root true; then
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive $install -qq && exit 0
fi
printf 'Some system packages are missing. To install them, run:\n\n    sudo apt-get update && sudo %s\n\n' "$install" >&2
