#!/bin/sh
# The commands behind results/ and ablations/. Run it again, and it does only what is missing.
#
#   benchmarks/accuracy.sh OUT [MULTI_LABEL_TABLE]
#
# The committed rows have OUT=benchmarks.
set -eu
out=$1

compare() {
    keras-rs benchmark "$@" --out "$out/results"
}

compare uc_merced --repeats 1 --models ifk,vlad,llc,bovw,plsa,spm,lbp,lda,gist,color_histogram,sift
compare uc_merced --repeats 3 --models lpcnn,hcsae,gbrcn,dinov2
resnets=hf://timm/resnet18.a1_in1k,hf://timm/resnet50.a1_in1k,hf://microsoft/resnet-50
transformers=hf://google/vit-base-patch16-224,hf://facebook/dinov2-small,hf://facebook/dinov2-base
compare uc_merced --repeats 1 --models "$resnets,$transformers"
compare uc_merced --repeats 3 --models se_inception_v3
compare uc_merced --repeats 3 --models lpcnn,hcsae,gbrcn --recipe best
compare uc_merced --repeats 3 --models se_inception_v3 --recipe best
compare siri_whu --repeats 1 --models lpcnn,hcsae,gbrcn,dinov2
compare siri_whu --repeats 1 --models lpcnn,hcsae,gbrcn --recipe best
compare siri_whu aid --repeats 1 --models se_inception_v3 --recipe best
compare aid eurosat --repeats 1 --models dinov2
compare eurosat --repeats 1 --models lpcnn
compare siri_whu --repeats 1 --models se_inception_v3
if [ $# -ge 2 ]; then
    scenes=${KERAS_RS_DATA:-${KERAS_HOME:-$HOME/.keras}/datasets/keras_rs}/uc_merced
    compare "$2" --multi-label --images "$scenes" --repeats 3 --models dinov2
fi

for paper in lpcnn hcsae gbrcn se_inception_v3; do
    keras-rs reproduce $paper --data uc_merced --out "$out/ablations/$paper"
done
