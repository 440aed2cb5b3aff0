"""What every method is given and gives back, in a study and in `fit` alike."""
