# Sourced by the other scripts: makes this checkout runnable as the `crownwise` plugin.
# Everything it makes lies under one cache folder, so the user's QGIS profile stays untouched.
# They use Debian's QGIS, or with CROWNWISE_QGIS=3.44 that release from conda-forge.

checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd -P)
workshop=${CROWNWISE_HOME:-${XDG_CACHE_HOME:-$HOME/.cache}/crownwise}
workshop=$workshop${CROWNWISE_QGIS:+/qgis-$CROWNWISE_QGIS}
prefix=/usr
[[ -z ${CROWNWISE_QGIS:-} ]] || prefix=$workshop/env
read -r checkout_key _ < <(cksum <<<"$checkout")
plugins=$workshop/checkouts/$checkout_key/plugins
profile=$workshop/checkouts/$checkout_key/profile
venv=$workshop/venv
python=$venv/bin/python

say() { echo "crownwise: $*" >&2; }

install_system_packages() {
    local package missing=() as_root=()
    for package in "$@"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ! command -v apt-get >/dev/null; then
        say "these scripts set up Debian 12 or 13; elsewhere, install the plugin ZIP (see README.md)"
        exit 1
    fi
    ((EUID == 0)) || as_root=(sudo)
    say "installing ${missing[*]} (first run only; this can take a few minutes)"
    "${as_root[@]}" apt-get update -qq >&2
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

install_python_packages() {
    # QGIS runs on its own Python, whichever one comes first on PATH.
    [[ -x $python ]] || "$prefix/bin/python3" -m venv --system-site-packages "$venv"
    say "installing $* into $venv"
    # QGIS and GDAL are built against that Python's NumPy, so pip must keep it.
    "$prefix/bin/python3" -I -c 'import numpy, scipy; print(f"numpy=={numpy.__version__}\nscipy=={scipy.__version__}")' \
        >"$venv/constraints.txt"
    "$python" -m pip install -qq --disable-pip-version-check -c "$venv/constraints.txt" "$@" >&2
}

# provide "DEBIAN PACKAGES" "PYPI PACKAGES": installs them once, and afterwards costs one file test.
provide() {
    local key
    read -r key _ < <(cksum <<<"$*")
    [[ -e $venv/provided-$key && -x $prefix/bin/qgis_process ]] && return 0
    mkdir -p "$workshop"
    (
        flock 9
        install_system_packages $1
        [[ -z $2 ]] || install_python_packages $2
        touch "$venv/provided-$key"
    ) 9>"$workshop/lock"
}

if [[ -n ${CROWNWISE_QGIS:-} ]]; then
    source "$checkout/scripts/conda.sh"
    provide "" "laspy>=2.4 lazrs>=0.5"
else
    provide "qgis python3-qgis qgis-providers python3-numba python3-gdal python3-scipy python3-sklearn
         python3-matplotlib python3-venv" "laspy>=2.4 lazrs>=0.5"
fi

if [[ ! -e $plugins/crownwise ]]; then
    mkdir -p "$plugins" "$profile/profiles/default/QGIS"
    printf '[PythonPlugins]\ncrownwise=true\n' >"$profile/profiles/default/QGIS/QGIS3.ini"
    ln -sfn "$checkout" "$plugins/crownwise"
fi

site_packages=("$venv"/lib/python3*/site-packages)
export PYTHONPATH=$plugins:${site_packages[-1]}:$prefix/share/qgis/python/plugins${PYTHONPATH:+:$PYTHONPATH}
export QGIS_PLUGINPATH=$plugins QGIS_CUSTOM_CONFIG_PATH=$profile
export QT_QPA_PLATFORM=${CROWNWISE_QT_PLATFORM:-offscreen}
# As in an installed plugin, Python keeps its bytecode; otherwise every run would compile it again.
unset PYTHONDONTWRITEBYTECODE
# QGIS's embedded Python finds its library through the first python3 on PATH.
export PATH=$prefix/bin:$PATH
if [[ -z ${XDG_RUNTIME_DIR:-} ]]; then
    export XDG_RUNTIME_DIR=$workshop/runtime
    [[ -d $XDG_RUNTIME_DIR ]] || mkdir -m 700 "$XDG_RUNTIME_DIR"
fi

# Debian 12's qgis_process wrapper passes an option that its own binary refuses.
qgis_process=$(command -v "$prefix/bin/qgis_process.bin" || command -v qgis_process)
