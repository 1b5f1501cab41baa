# shellcheck shell=bash
# Installs tools on Debian 12, each only if it is missing. Source it from the repository's root.
# PyPI and npm packages go under target/, so that they touch nothing else on the machine.

tools=$PWD/target/clients

# need_debs PACKAGE...
need_debs() {
    local package missing=() apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq)
    for package in "$@"; do
        dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    ((EUID == 0)) || apt=(sudo "${apt[@]}")
    echo "installing ${missing[*]}"
    "${apt[@]}" update
    "${apt[@]}" -o DPkg::Lock::Timeout=300 install -y --no-install-recommends "${missing[@]}"
}

# need_command COMMAND PACKAGE
# For Node.js and Java, which often come from a vendor's package that conflicts with Debian's.
need_command() {
    command -v "$1" >/dev/null || need_debs "$2"
}

# need_pip NAME REQUIREMENTS_FILE: a virtual environment in $tools/NAME.
need_pip() {
    local venv=$tools/$1
    need_debs python3-venv
    cmp -s "$2" "$venv/installed" && return
    /usr/bin/python3 -m venv --clear "$venv"
    "$venv/bin/pip" install --quiet --disable-pip-version-check -r "$2"
    cp "$2" "$venv/installed"
}

# need_npm NAME PACKAGE@VERSION...: packages in $tools/NAME/node_modules.
need_npm() {
    local prefix=$tools/$1
    shift
    need_command npm npm
    cmp -s <(echo "$*") "$prefix/installed" && return
    mkdir -p "$prefix"
    npm install --prefix "$prefix" --loglevel error --no-audit --no-fund --ignore-scripts "$@"
    echo "$*" >"$prefix/installed"
}
