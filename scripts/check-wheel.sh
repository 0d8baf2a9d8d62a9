#!/usr/bin/env bash
# Builds a wheel, installs it apart from the checkout, and runs its demo from an empty folder.
set -eo pipefail
cd "$(dirname "$0")/.."
source scripts/environment.sh
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

mkdir "$work/source" "$work/empty"
git ls-files -z | xargs -0 cp --parents --target-directory="$work/source"
pip wheel --quiet --no-deps --wheel-dir "$work" "$work/source"
pip install --quiet --no-deps --target "$work/site" "$work"/*.whl
rm -r "$work/source"

cd "$work/empty"
export PYTHONPATH=$work/site
python -c "import fem_adjoint_fp as fp; assert fp.__file__.startswith('$work/site'), fp.__file__"
"$work/site/bin/fem-adjoint-fp" demo --out room
test -s room/solution.pvd
echo "The wheel works"
