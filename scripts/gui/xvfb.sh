# Sourced in place of environment.sh by the scripts that drive the real QGIS desktop.

export CROWNWISE_QT_PLATFORM=xcb
source "$(dirname "${BASH_SOURCE[0]}")/../environment.sh"
provide "xvfb xauth fonts-dejavu-core" ""
export CROWNWISE_WORK=$(mktemp -d)
trap 'rm -r "$CROWNWISE_WORK"' EXIT

# in_desktop FILE [SETTINGS]: runs Python in a new profile, which asks nothing of the internet.
in_desktop() {
    local profile=$CROWNWISE_WORK/profiles/default/QGIS status=0
    mkdir -p "$profile"
    printf '%s\n' "${2:-}" '[core]' 'NewsFeed\httpsfeedqgisorg\disabled=true' 'httpsfeedqgisorg\disabled=true' \
        '[app]' 'plugin_installer\checkOnStart=false' '[plugins]' 'automatically-check-for-updates=false' \
        '[fonts]' 'downloadMissingFonts=false' >"$profile/QGIS3.ini"
    PYTHONPATH=$PYTHONPATH:$checkout/scripts/gui xvfb-run --auto-servernum --server-args="-screen 0 1400x900x24" \
        "$(command -v "$prefix/bin/qgis.bin" || command -v qgis)" \
        --nologo --noversioncheck --profiles-path "$CROWNWISE_WORK" --code "$1" || status=$?
    # The desktop forgets what the script prints, so it logs to a file.
    cat "$CROWNWISE_WORK/log"
    return "$status"
}
