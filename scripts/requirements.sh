# The versions and the helpers that the set-up scripts share.

firedrake_version=2026.10.0
petsc_version=3.26.0 # Firedrake pins petsc4py to exactly this release.
# What the gmsh wheel links against, by conda-forge's names.
gmsh_libraries=(libgl libglu xorg-libxcursor xorg-libxft xorg-libxinerama)

conda_program() {
    type -P micromamba || type -P mamba || type -P conda
}

# conda_install FOLDER PACKAGE...
conda_install() {
    local verb=create
    if [ -d "$1/conda-meta" ]; then
        verb=install
    fi
    "$(conda_program)" "$verb" --yes --override-channels --channel conda-forge --prefix "$@"
}

# Runs a command, with a sign of life every 15 seconds. Its output is shown if it fails.
with_progress() (
    set +e
    log=$(mktemp)
    start=$SECONDS
    while sleep 1 && kill -0 $$; do
        if (((SECONDS - start) % 15 == 0)); then
            echo "      $((SECONDS - start)) s: $(tail -n 1 "$log" | tr -cd '[:print:]' | cut -c 1-80)"
        fi
    done 2>/dev/null &
    ticker=$!
    trap 'kill $ticker 2>/dev/null; rm -f "$log"' EXIT
    trap 'exit 130' INT
    (
        set -e
        "$@"
    ) >"$log" 2>&1
    status=$?
    if [ $status = 0 ]; then
        echo "      done in $((SECONDS - start)) s"
    else
        tail -n 40 "$log" >&2
        echo "That step failed. Run the same command again to resume from it." >&2
    fi
    exit $status
)
