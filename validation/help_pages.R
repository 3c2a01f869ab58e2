# Runs the examples of one of mgcv's help pages, and goes on after any that fails.
#   Rscript help_pages.R               lists the pages that fit a model
#   Rscript help_pages.R PAGE
suppressPackageStartupMessages(library(mgcv))

# Apart from the workspace, which the examples write in.
local({
  arguments <- commandArgs(trailingOnly = TRUE)
  pages <- tools::Rd_db("mgcv")

  examples_of <- function(page) {
    file <- tempfile()
    tools::Rd2ex(page, file)
    if (file.exists(file)) parse(file) else expression()
  }

  if (length(arguments) == 0) {
    fits <- vapply(pages, function(page) any(c("gam", "bam", "gamm") %in% all.names(examples_of(page))), NA)
    writeLines(names(pages)[fits])
    quit()
  }

  pdf(NULL)
  set.seed(1)
  for (step in examples_of(pages[[arguments[1]]])) try(eval(step, globalenv()), silent = TRUE)
})
