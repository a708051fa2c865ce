# Sourced by environment.sh: installs QGIS $CROWNWISE_QGIS from conda-forge into $prefix, once, and activates it.

# The exit status where this machine cannot get that release.
unavailable=69

install_conda_qgis() {
    local conda
    if ! conda=$(command -v micromamba || command -v mamba || command -v conda); then
        say "QGIS $CROWNWISE_QGIS comes from conda-forge; install micromamba, mamba or conda first"
        exit "$unavailable"
    fi
    say "installing QGIS $CROWNWISE_QGIS into $prefix (first run only; about 3 GB)"
    for _ in 1 2; do
        rm -rf "$prefix" "$venv"
        if "$conda" create --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge \
            "qgis=$CROWNWISE_QGIS" numba scipy scikit-learn matplotlib-base pip >&2; then
            touch "$prefix/complete"
            return
        fi
    done
    say "conda-forge did not deliver QGIS $CROWNWISE_QGIS for this machine"
    exit "$unavailable"
}

if [[ ! -e $prefix/complete ]]; then
    mkdir -p "$workshop"
    (
        flock 9
        [[ -e $prefix/complete ]] || install_conda_qgis
    ) 9>"$workshop/lock"
fi

# These tell GDAL, PROJ, PDAL and Qt where their files are. They are not written for a strict shell.
export CONDA_PREFIX=$prefix
set +eu
for script in "$prefix"/etc/conda/activate.d/*.sh; do
    source "$script" >/dev/null
done
set -eu
# They leave an empty entry, which would make the working folder importable.
export PYTHONPATH=${PYTHONPATH%:}
