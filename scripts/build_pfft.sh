#!/bin/sh
# Stands in for pfft-python's depends/install_pfft.sh, which downloads PFFT with a copy of FFTW.
# This compiles PFFT alone, from the folder "pfft" beside it, for the system's vectorized FFTW.
set -eu
prefix=$1
source=$(cd "$(dirname "$0")/pfft" && pwd)
mkdir -p "$prefix/lib" "$prefix/include"
: > "$source/config.h"
cp "$source/api/pfft.h" "$prefix/include/"

# library NAME [FLAG]
library() {
    mkdir -p "$prefix/$1"
    cd "$prefix/$1"
    for file in "$source"/kernel/*.c "$source"/gcell/*.c "$source"/util/*.c \
        "$source/api/api-adv.c" "$source/api/api-basic.c"; do
        mpicc -O2 -fPIC -std=gnu11 -Wno-error=incompatible-pointer-types ${2:-} \
            -I"$source" -I"$source/kernel" -I"$source/gcell" -I"$source/util" -I"$source/api" \
            -c "$file" -o "$(basename "$(dirname "$file")")-$(basename "$file" .c).o"
    done
    ar rcs "$prefix/lib/lib$1.a" ./*.o
}

library pfftf -DPFFT_PREC_SINGLE
library pfft # last, because setup.py takes libpfft.a as the sign of a finished build
