# Shared set-up for the other scripts, which source this from the repository's root.

# Installs missing Debian packages as root; anywhere else, says how to.
install_packages() {
    local package missing=()
    if ! command -v dpkg-query >/dev/null; then
        echo "note: on Debian this would install: $*" >&2
        return
    fi
    for package in "$@"; do
        dpkg-query -W -f='${Status}' "$package" 2>/dev/null | grep -q ' installed$' || missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    if [ "$(id -u)" -eq 0 ]; then
        echo "== installing ${missing[*]}"
        apt-get update -qq &&
            DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null &&
            return
    fi
    echo "note: some packages are missing; run: sudo apt-get install ${missing[*]}" >&2
}

# Activates a virtual environment under target/ that holds these pip requirements.
use_environment() {
    local venv=target/venv
    [ -x $venv/bin/pip ] || "${PYTHON:-python3}" -m venv --clear $venv
    . $venv/bin/activate
    pip install --quiet --disable-pip-version-check "$@"
}

# Builds the release wheel and installs it into that environment.
install_wheel() {
    echo "== building the wheel"
    rm -rf target/wheel
    maturin build --quiet --release --locked --out target/wheel
    pip install --quiet --disable-pip-version-check --force-reinstall --no-deps target/wheel/*.whl
}

DRIVER_PACKAGES=(libvulkan1 mesa-vulkan-drivers)
