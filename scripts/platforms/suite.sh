# Downloads from another suite of Debian's, on the system's mirror, without touching the system.

# Runs apt-get with that suite alone and nothing installed. Its files go into $SUITE_STATE.
suite_apt() {
    apt-get -qq -o "Dir::Etc::SourceList=$SUITE_STATE/sources.list" -o Dir::Etc::SourceParts=- \
        -o "Dir::State::Lists=$SUITE_STATE/lists" -o "Dir::State::Status=$SUITE_STATE/status" \
        -o "Dir::Cache=$SUITE_STATE" -o "APT::Sandbox::User=$(id -un)" "$@"
}

# Starts afresh with the suite that is named.
open_suite() {
    local mirror
    mirror=$(apt-get indextargets --no-release-info --format '$(REPO_URI) $(RELEASE)' |
        awk -v suite="$(. /etc/os-release && echo "$VERSION_CODENAME")" '$2 == suite && !n++ { print $1 }')
    SUITE_STATE=$CACHE/apt
    rm -rf "$SUITE_STATE"
    mkdir -p "$SUITE_STATE"/{lists,archives}/partial
    touch "$SUITE_STATE/status"
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $1 main" >"$SUITE_STATE/sources.list"
    suite_apt -o "APT::Default-Release=$1" update --error-on=any
}
