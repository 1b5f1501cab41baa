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

# need_debian_13_memcached: $tools/debian-13/memcached, for its proxy, which Debian 12's lacks.
# It is unpacked with its libraries and not installed, from the mirror that apt already uses.
need_debian_13_memcached() {
    local home=$tools/debian-13 uri package lib
    [[ -x $home/memcached ]] && return
    mkdir -p "$home/lists/partial"
    # shellcheck disable=SC2016
    uri=$(apt-get indextargets --format '$(REPO_URI)' 'Codename: bookworm' | sort -u | tail -n 1)
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $uri trixie main" >"$home/list"
    cat >"$home/apt.conf" <<CONF
Dir::Etc::SourceList "$home/list";
Dir::Etc::SourceParts "-";
Dir::State::Lists "$home/lists";
Dir::Cache "$home";
APT::Sandbox::User "$(id -un)";
CONF
    apt-get -qq -c "$home/apt.conf" update
    (cd "$home" && apt-get -qq -c "$home/apt.conf" download memcached \
        libc6 libevent-2.1-7t64 libgcc-s1 libsasl2-2 libssl3t64 libzstd1 zlib1g)
    for package in "$home"/*.deb; do
        dpkg -x "$package" "$home/files"
    done
    lib=$home/files/usr/lib/$(uname -m)-linux-gnu
    cat >"$home/memcached" <<SCRIPT
#!/bin/sh
exec "$lib"/ld-linux-*.so.* --library-path "$lib" "$home/files/usr/bin/memcached" "\$@"
SCRIPT
    chmod +x "$home/memcached"
}
