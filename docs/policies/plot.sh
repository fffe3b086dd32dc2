#!/bin/bash
# Redraws the plots of docs/policies.md. Needs gnuplot.
# Usage: docs/policies/plot.sh PCC TRACES, where TRACES holds public/ and signed/.
set -euo pipefail

pcc=${1:?the path of pcc}
traces=${2:?the folder of traces}
here=$(dirname "$0")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# curve TRACE POLICY COLOUR [FLAG]: simulates, and prints the curve's part of a plot command.
curve() {
    local data
    data=$(mktemp -p "$work")
    "$pcc" sim "$traces/$1" --policy "$2" --size 2%,10%,20%,30%,40%,50%,60%,70%,80%,90% \
        --csv "${@:4}" >"$data"
    printf "'%s' skip 1 using 2:(100*column(6)) with linespoints lw 2 pt 7 ps 0.5 lc '%s' title '%s', " \
        "$data" "$3" "$2${4:+ $4}"
}

# figure POLICY RIVAL TRACE TRACE: RIVAL is a policy with any flag, or empty.
figure() {
    local trace name rival
    read -ra rival <<<"$2"
    {
        echo "set terminal pngcairo size 960,360 font 'sans,10' noenhanced"
        echo "set output '$here/$1.png'; set datafile separator ','; set multiplot layout 1,2"
        echo "set key bottom right opaque; set grid lc '#dddddd'; set border 3; set tics nomirror; set xtics font ',8'"
        echo "set xlabel 'cache, in blocks'; set ylabel 'hits, %'; set yrange [0:100]; set xrange [0:*]"
        for trace in "${@:3}"; do
            name=${trace##*/}
            printf "set title '%s'; plot " "${name%%.*}"
            curve "$trace" opt '#000000'
            curve "$trace" lru '#999999'
            if ((${#rival[@]})); then curve "$trace" "${rival[0]}" '#e69f00' "${rival[@]:1}"; fi
            curve "$trace" "$1" '#0072b2'
            echo
        done
        echo "unset multiplot"
    } | gnuplot
}

figure pcc 'pcc --no-guard' signed/cscope+gcc.csv.zst public/sprite.trace.gz
figure gain lirs signed/postgres.csv.zst public/multi2.trace.gz
figure ubm '' public/multi1.trace.gz public/multi2.trace.gz
figure dear '' public/cs.trace.gz public/cpp.trace.gz
figure hybrid ubm signed/cscope.csv.zst public/multi1.trace.gz
