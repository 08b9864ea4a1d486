#!/bin/sh
# The commands behind results/ and ablations/. Run it again, and it does only what is missing.
#
#   benchmarks/accuracy.sh OUT [INCEPTION_WEIGHTS] [MULTI_LABEL_TABLE]
#
# The committed rows have OUT=benchmarks and the test weights that docs/results.md describes.
set -eu
out=$1
weights=weights=${2:-imagenet}

compare() {
    keras-rs benchmark "$@" --out "$out/results"
}

ablate() {
    model=$1
    shift
    keras-rs benchmark uc_merced --out "$out/ablations/$model" --repeats 1 --models "$model" "$@"
}

compare uc_merced --repeats 1 --models ifk,vlad,llc,bovw,plsa,spm,lbp,lda,gist,color_histogram,sift
compare uc_merced --repeats 3 --models lpcnn,hcsae,gbrcn,dinov2,resnet50
compare uc_merced --repeats 3 --models se_inception_v3 --set "$weights"
compare uc_merced --repeats 3 --models hcsae --recipe best
compare uc_merced --repeats 1 --models lpcnn,gbrcn --recipe best
compare uc_merced --repeats 1 --models se_inception_v3 --recipe best --set "$weights"
compare siri_whu --repeats 1 --models lpcnn,hcsae,gbrcn,dinov2
compare siri_whu --repeats 1 --models lpcnn --recipe best
compare aid --repeats 1 --models dinov2
compare eurosat --repeats 1 --models lpcnn
compare siri_whu aid eurosat --repeats 1 --models se_inception_v3 --set "$weights"
if [ $# -ge 3 ]; then
    scenes=${KERAS_RS_DATA:-${KERAS_HOME:-$HOME/.keras}/datasets/keras_rs}/uc_merced
    compare "$3" --multi-label --images "$scenes" --repeats 3 --models dinov2
fi

# The paper's depth, patch ratio and dropout, on scenes of 85 px.
ablate lpcnn --sweep variant=tf,rf1,rf2,rf3,rdf,rdsf,rdsg \
    --set depth=3 --set padding=same --set downscale=3 --set patch_ratio=0.9 --set dropout=0.5 --set epochs=20
ablate hcsae --sweep levels=1,2 --set views=1
ablate gbrcn --sweep combine=average,gbcn,gbrcn --set learners=4 --set epochs=8 --set views=1
ablate se_inception_v3 --sweep gates=all,none --set size=128 --set epochs=3 --set views=1 --set "$weights"
