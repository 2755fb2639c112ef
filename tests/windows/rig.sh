#!/bin/bash
# rig.sh ARGUMENTS: runs Python for Windows under Wine, with this checkout installed in it.
# It needs root, wine, wine64, iproute2 and micromamba. The program sees loopback alone.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/../.." && pwd)
rig=${RPVM_WINDOWS_RIG:-$checkout/.venv/windows}

export WINEPREFIX=$rig/wine WINEPATH=Z:$rig/python WINEDEBUG=-all OPENBLAS_NUM_THREADS=1
# NumPy needs Microsoft's own C runtime. With Wine's debugger, a crash would never end.
export WINEDLLOVERRIDES="ucrtbase=n,b;winedbg.exe=d;mscoree,mshtml="
unset PYTHONDONTWRITEBYTECODE PYTHONPATH

under_wine() {
    local script='ip link set lo up; wine "$@"; status=$?; wineserver -k; exit $status'
    # Python cannot open its streams there unless all three are pipes.
    : | unshare --net --mount --pid --fork --mount-proc --kill-child \
        sh -c "$script" wine "$@" 2>&1 | cat
}

if [ ! -d "$WINEPREFIX" ]; then
    micromamba create --yes --quiet --prefix "$rig/python" --platform win-64 -c conda-forge python=3.12
    rm -f "$rig/python/DLLs/_wmi.pyd"  # It crashes Wine 8, and is optional.
    under_wine winecfg -v win10 >/dev/null
fi

# Wine 8 cannot load the compiled part of a later pydantic.
"$checkout/.venv/bin/uv" pip install --quiet --target "$rig/python/Lib/site-packages" \
    --python-platform x86_64-pc-windows-msvc --python-version 3.12 \
    --reinstall-package rpvm-studies "$checkout" pydantic==2.7.0 pytest
under_wine "$rig/python/python.exe" "$@"
