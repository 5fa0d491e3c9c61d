# Checkpoints. One file holds the EM loop of each stage reached so far.

.restoreStage <- function(checkpoint, stage) {
    checkpoint$stages[[stage]]
}

.saveStage <- function(checkpoint, stage, loop) {
    if (is.null(checkpoint)) {
        return(invisible())
    }
    checkpoint$stages[[stage]] <- loop
}
