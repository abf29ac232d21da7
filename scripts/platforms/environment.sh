# Installs the wheel that users get, with the tests' requirements, for any CPython.
. scripts/platforms/wheel.sh

install_packages "${DRIVER_PACKAGES[@]}" vulkan-validationlayers glslang-tools chromium
if [ -n "${PYVMA_WHEEL-}" ]; then
    use_environment pip
else
    use_environment "${WHEEL_TOOLS[@]}"
    build_manylinux_wheel
    PYVMA_WHEEL=$(echo target/manylinux/*.whl)
fi
# A missing driver, layer or browser then fails the tests that need it.
export CI=true

# Sets `environment` to a virtual environment of this interpreter. A second argument names it.
make_environment() {
    environment=$CACHE/python-${2:-$("$1" -c 'import platform; print(platform.python_version())')}
    "$1" -m venv --without-pip "$environment"
    local install=(pip --python "$environment" install --quiet --disable-pip-version-check)
    "${install[@]}" -r requirements-dev.txt
    "${install[@]}" --force-reinstall --no-deps "$PYVMA_WHEEL"
}

# Runs pytest in that environment. The C programs have no Python in them, and use the system's driver.
run_tests() {
    PATH=$environment/bin:$PATH "$environment/bin/python" -m pytest -q -W error --timeout 300 \
        --ignore tests/c_and_cpp "$@"
}
