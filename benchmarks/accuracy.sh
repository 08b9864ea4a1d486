#!/bin/sh
# The commands behind results/ and ablations/. Run it again, and it does only what is missing.
#
#   benchmarks/accuracy.sh OUT
#
# The committed rows have OUT=benchmarks.
set -eu
out=$1

compare() {
    keras-rs benchmark "$@" --out "$out/results"
}

compare uc_merced --repeats 1 --models ifk,vlad,llc,bovw,plsa,spm,lbp,lda,gist,color_histogram,sift
compare uc_merced --repeats 3 --models lpcnn,hcsae,gbrcn,se_inception_v3,mobilenet_v3,dinov2
compare uc_merced --repeats 1 --models hf://microsoft/resnet-50
compare uc_merced --repeats 3 --models lpcnn,hcsae,gbrcn,se_inception_v3 --recipe best
compare siri_whu --repeats 1 --models lpcnn,dinov2
compare eurosat --repeats 1 --models lpcnn,dinov2
compare siri_whu --repeats 1 --models lpcnn,gbrcn --recipe best
compare aid --repeats 1 --models dinov2
compare aid --repeats 1 --models se_inception_v3 --recipe paper --set size=150

for paper in lpcnn hcsae gbrcn se_inception_v3; do
    keras-rs reproduce $paper --data uc_merced --out "$out/ablations/$paper"
done
python "$(dirname "$0")/claims_page.py" "$out/ablations" >"$out/claims.md"
