# One R package's fit, in a process of its own. runs.py describes the files.
given <- commandArgs(trailingOnly = TRUE)
folder <- given[1]
tool <- given[2]
order <- as.list(as.numeric(given[-(1:2)]))
names(order) <- c("n", "p", "alpha", "diagonal", "threads", "tol", "most_fits", "repeat_for")
x <- matrix(readBin(file.path(folder, "data"), "double", order$n * order$p), order$n, byrow = TRUE)
invisible(loadNamespace(tool))

if (tool != "BigQuic") s <- crossprod(x) / order$n
# These always penalise the diagonal, which is the same as adding alpha to that of S.
if (tool %in% c("huge", "glassoFast") && !order$diagonal) diag(s) <- diag(s) - order$alpha
fit <- switch(tool,
  glasso = function() {
    glasso::glasso(s, order$alpha, thr = order$tol, penalize.diagonal = order$diagonal == 1)$wi
  },
  glassoFast = function() glassoFast::glassoFast(s, order$alpha, thr = order$tol)$wi,
  huge = function() huge::huge.glasso(s, order$alpha, verbose = FALSE)$icov[[1]],
  BigQuic = function() {
    # It divides by n - 1.
    BigQuic::BigQuic(x * sqrt((order$n - 1) / order$n),
      lambda = order$alpha, numthreads = order$threads, maxit = 100, epsilon = order$tol,
      use_ram = TRUE
    )$precision_matrices[[1]]
  }
)

now <- function() as.numeric(Sys.time())
first_began <- now()
for (count in seq_len(order$most_fits)) {
  began <- now()
  estimate <- fit()
  ended <- now()
  if (count == 1) {
    find <- if (is.matrix(estimate)) which else Matrix::which
    places <- find(is.na(estimate) | estimate != 0, arr.ind = TRUE)
    writeBin(as.double(c(places - 1, estimate[places])), file.path(folder, "entries"))
  }
  cat(sprintf("%.6f %.6f\n", ended - began, ended), file = file.path(folder, "times"), append = TRUE)
  if (now() - first_began > order$repeat_for) break
}
