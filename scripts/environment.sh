# Sourced by the other scripts: creates .venv, and installs into it when the requirements have changed.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv="$root/.venv"

install_extra() {
    local stamp="$venv/.installed-${1:-base}" wanted
    wanted=$(cat "$root/pyproject.toml" "$root/constraints.txt" <(echo "$root") | cksum)
    if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
        echo "Installing torchfactor${1:+[$1]} into $venv; the first time takes a few minutes." >&2
        [ -x "$venv/bin/pip" ] || "${PYTHON:-python3}" -m venv "$venv"
        (cd "$root" && "$venv/bin/python" -m pip install --quiet -c constraints.txt -e ".${1:+[$1]}") >&2
        echo "$wanted" | tee "$stamp" > "$venv/.installed-base"
    fi
    export PATH="$venv/bin:$PATH"
}
