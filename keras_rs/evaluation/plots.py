from keras_rs.pages.figures import confusion_matrix  # noqa: F401
from keras_rs.raster.pictures import overlay  # noqa: F401
