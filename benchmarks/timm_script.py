"""What a timm user would write in place of `keras-rs train mobilenet_v3` and `keras-rs predict`.

    python benchmarks/timm_script.py train FOLDER_OF_CLASS_FOLDERS classifier.npz
    python benchmarks/timm_script.py predict FOLDER_OF_CLASS_FOLDERS classifier.npz > predictions.csv

It needs torch, torchvision, timm and scikit-learn, and no part of keras_rs.
"""

import argparse
import csv
import sys

import numpy as np
import timm
import torch
from torchvision.datasets import ImageFolder


def last_features(folder: str, name: str, workers: int) -> tuple[ImageFolder, np.ndarray]:
    """The images, and the features that the network's own classifier would read."""
    model = timm.create_model(name, pretrained=True, num_classes=0).eval()
    images = ImageFolder(folder, timm.data.create_transform(**timm.data.resolve_model_data_config(model)))
    batches = torch.utils.data.DataLoader(images, batch_size=32, num_workers=workers)
    with torch.inference_mode():
        return images, torch.cat([model(batch) for batch, _ in batches]).numpy()


def train(images: ImageFolder, features: np.ndarray, path: str, seed: int) -> None:
    """Fits a logistic regression to 80% of the images, and prints its accuracy on the others."""
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import train_test_split

    fit, test, fit_labels, test_labels = train_test_split(
        features, images.targets, train_size=0.8, stratify=images.targets, random_state=seed
    )
    classifier = LogisticRegression(max_iter=1000).fit(fit, fit_labels)
    np.savez(path, kernel=classifier.coef_.T, bias=classifier.intercept_, classes=images.classes)
    print(f"Overall accuracy {classifier.score(test, test_labels):.2%}")


def predict(images: ImageFolder, features: np.ndarray, path: str) -> None:
    """Prints each image's class."""
    saved = np.load(path)
    classes = saved["classes"][(features @ saved["kernel"] + saved["bias"]).argmax(axis=1)]
    csv.writer(sys.stdout).writerows(zip((name for name, _ in images.samples), classes, strict=True))


def main() -> None:
    """Runs one of the two."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mode", choices=("train", "predict"))
    parser.add_argument("folder")
    parser.add_argument("classifier")
    parser.add_argument("--model", default="mobilenetv3_large_100.ra_in1k")
    parser.add_argument("--workers", type=int, default=1, help="Processes that decode the images.")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    images, features = last_features(arguments.folder, arguments.model, arguments.workers)
    if arguments.mode == "train":
        train(images, features, arguments.classifier, arguments.seed)
    else:
        predict(images, features, arguments.classifier)


if __name__ == "__main__":
    main()
