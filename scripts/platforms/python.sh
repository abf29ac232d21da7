# The Python tests on one CPython of each version after 3.11, which CI has.
. scripts/platforms/environment.sh

shopt -s nullglob
candidates=("${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python3)
mapfile -t -O ${#candidates[@]} candidates < <(compgen -c python3. | grep -E '^python3\.[0-9]+$')
# The stable ABI does not cover free-threaded builds.
describe='import sys, sysconfig; print(0 if sysconfig.get_config_var("Py_GIL_DISABLED") else sys.version_info[1])'
interpreters=()
for candidate in "${candidates[@]}"; do
    # pyenv puts stubs on PATH that do not run.
    minor=$("$candidate" -c "$describe" 2>/dev/null) || continue
    [ "$minor" -le 11 ] || : "${interpreters[minor]:=$candidate}"
done
[ ${#interpreters[@]} -gt 0 ] || { echo "no CPython after 3.11 is in pyenv or on PATH" >&2 && exit 1; }

for interpreter in "${interpreters[@]}"; do
    echo "== $("$interpreter" --version)"
    make_environment "$interpreter"
    run_tests "$@"
done
