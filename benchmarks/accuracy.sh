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
    folder=$1 model=$2 repeats=$3
    shift 3
    keras-rs benchmark uc_merced --out "$out/ablations/$folder" --repeats "$repeats" --models "$model" "$@"
}

# The paper's depth, filters (halved) and patch ratio, on scenes of 51 px.
small_lpcnn() {
    folder=$1
    shift
    ablate "$folder" lpcnn 1 "$@" --set depth=3 --set patch_ratio=0.9 \
        --set filters=none --set pools=none --set pool_grid=2 --set padding=same --set downscale=5 \
        --set optimizer=muon --set learning_rate=0.008 --set weight_decay=0.05 --set jitter=0.2
}

# The paper's two pools, without padding, and AdamW.
small_gbrcn() {
    folder=$1
    shift
    ablate "$folder" gbrcn 1 "$@" --set pools=2 --set padding=valid --set patch_ratio=0.67 --set views=1 \
        --set optimizer=adam --set learning_rate=0.003 --set weight_decay=0.05
}

# Each of these two changes one setting of a shortened recipe.
sweep_hcsae() {
    ablate "$1" hcsae "$2" --sweep "$3" --set levels=2 --set units=96,192 --set sparsity=0.05 \
        --set input_dropout=0 --set hidden_dropout=0 --set features=last --set patches=20000,12000 --set views=1
}

sweep_gbrcn() {
    small_gbrcn gbrcn_sweeps --sweep "$1" --set learner=c --set learners=6 \
        --set width=0.25 --set size=64 --set epochs=6
}

compare uc_merced --repeats 1 --models ifk,vlad,llc,bovw,plsa,spm,lbp,lda,gist,color_histogram,sift
compare uc_merced --repeats 3 --models lpcnn,hcsae,gbrcn,dinov2
resnets=hf://timm/resnet18.a1_in1k,hf://timm/resnet50.a1_in1k,hf://microsoft/resnet-50
transformers=hf://google/vit-base-patch16-224,hf://facebook/dinov2-small,hf://facebook/dinov2-base
compare uc_merced --repeats 1 --models "$resnets,$transformers"
compare uc_merced --repeats 3 --models se_inception_v3 --set "$weights"
compare uc_merced --repeats 3 --models lpcnn,hcsae,gbrcn --recipe best
compare uc_merced --repeats 3 --models se_inception_v3 --recipe best --set "$weights"
compare siri_whu --repeats 1 --models lpcnn,hcsae,gbrcn,dinov2
compare siri_whu --repeats 1 --models lpcnn,hcsae,gbrcn --recipe best
compare siri_whu aid --repeats 1 --models se_inception_v3 --recipe best --set "$weights"
compare aid eurosat --repeats 1 --models dinov2
compare eurosat --repeats 1 --models lpcnn
compare siri_whu --repeats 1 --models se_inception_v3 --set "$weights"
if [ $# -ge 3 ]; then
    scenes=${KERAS_RS_DATA:-${KERAS_HOME:-$HOME/.keras}/datasets/keras_rs}/uc_merced
    compare "$3" --multi-label --images "$scenes" --repeats 3 --models dinov2
fi

small_lpcnn lpcnn --sweep variant=tf,rf1,rf2,rf3,rdf,rdsf,rdsg --set dropout=0.5 --set epochs=60
small_gbrcn gbrcn --sweep combine=average,gbcn,gbrcn --set learner=d --set learners=4 --set size=84 --set epochs=8
ablate se_inception_v3 se_inception_v3 1 --sweep gates=all,none --set size=128 --set epochs=3 --set views=1 \
    --set refit=false --set features=last --set "$weights"

small_lpcnn lpcnn_sweeps --sweep depth=3,4,5,6 --set dropout=0.2 --set epochs=25
small_lpcnn lpcnn_sweeps --sweep patch_ratio=0.6,0.7,0.8,0.9 --set dropout=0.2 --set epochs=25
sweep_hcsae hcsae_sweeps 1 "units=96,96;96,192;96,384;96,768"
sweep_hcsae hcsae_sweeps 1 sparsity=0.05,0.2,0.5,0.7
ablate hcsae_max_pool hcsae 1 --sweep sparsity=0.05,0.2,0.5,0.7 --set pooling=max \
    --set units=96,192 --set features=last --set patches=20000,12000 --set views=1
sweep_hcsae hcsae_three_splits 3 levels=1,2,3
sweep_hcsae hcsae_three_splits 3 input_dropout=0,0.2
sweep_hcsae hcsae_three_splits 3 hidden_dropout=0,0.5
sweep_gbrcn learner=a,b,c
sweep_gbrcn learners=6,9,12
curves=$out/ablations/gates_convergence.csv
[ -f "$curves" ] || python "$(dirname "$0")/gates_convergence.py" uc_merced "$curves" "--$weights"
