"""The classical methods that the papers compare against, on OpenCV and scikit-learn."""

BASELINES = ("color_histogram", "lbp", "sift", "gist", "bovw", "spm", "llc", "vlad", "ifk", "plsa", "lda")
