from keras_rs.cli import main

main()
