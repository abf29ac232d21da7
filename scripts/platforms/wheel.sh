# The wheel for Linux, which must load on any system with glibc 2.17 or later.

WHEEL_TOOLS=("maturin>=1.9,<2" ziglang auditwheel)

# Builds it into target/manylinux. Zig links against the symbols of that old glibc.
build_manylinux_wheel() {
    echo "== building the manylinux2014 wheel"
    rm -rf target/manylinux
    # Zig would link in an unwinder of its own. Before 3.14, CPython ends daemon threads through
    # glibc, which unwinds with libgcc_s, and our frames crash if they answer with another.
    maturin build --quiet --release --locked --zig --compatibility manylinux2014 --out target/manylinux \
        -- -C "link-arg=$(realpath "$(cc -print-file-name=libgcc_s.so.1)")"
}

# Lists what a library imports that glibc 2.17, GCC 4.8 and Python lack. A function that was missing at
# link time has no version, and auditwheel lets that pass; it is harmless only if the import is weak.
misfits() {
    nm --dynamic --undefined-only "$1" | awk '
        $2 ~ /@/ ? $2 !~ /@(GLIBC_2\.([0-9]|1[0-7])|GCC_(3\.[0-9]|4\.[0-8]))(\.[0-9]+)?$/ : $1 == "U" && $2 !~ /^_?Py/ { print $2 }'
}

# Fails unless that wheel fits its tag. The argument is a folder to work in.
check_manylinux_wheel() {
    local wheel=(target/manylinux/*manylinux2014*.whl) compiler found
    echo "== the symbols of ${wheel[0]}"
    # The check must catch a function of glibc 2.27, both with its version and without.
    echo 'int memfd_create(const char *, unsigned); int f(void) { return memfd_create("", 0); }' >"$1/new.c"
    for compiler in cc "python -m ziglang cc -target $(uname -m)-linux-gnu.2.17"; do
        $compiler -shared -fPIC -o "$1/new.so" "$1/new.c"
        [[ $(misfits "$1/new.so") == *memfd_create* ]] || { echo "missed the import by $compiler" >&2 && return 1; }
    done

    python -m zipfile --extract "${wheel[0]}" "$1/wheel"
    found=$(misfits "$1"/wheel/pyvma/_native.abi3.so)
    [ -z "$found" ] || { printf 'glibc 2.17 lacks:\n%s\n' "$found" >&2 && return 1; }
    [[ $(nm --dynamic --undefined-only "$1"/wheel/pyvma/_native.abi3.so) == *_Unwind_GetIP* ]] ||
        { echo "the wheel has an unwinder of its own" >&2 && return 1; }
    found=$(auditwheel show "${wheel[0]}" | xargs -d '\n')
    echo "$found"
    [[ $found == *'consistent with the following platform tag: "manylinux_2_17_'* ]]
}
