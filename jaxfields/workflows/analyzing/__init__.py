"""`analyze`: all that the library can say about one data set, with choices made for data of unknown quality."""
