test_that("a map shows each spot's leading type, or the types asked for", {
    case <- spotCase()
    fraction <- fractions(case$result)
    plot <- plotSpots(case$result)
    drawn <- ggplot2::layer_data(plot)
    expect_identical(drawn$fill, .palette[max.col(fraction)])
    expect_equal(cbind(drawn$x, drawn$y), unname(case$coords) - 1)
    expect_equal(unique(drawn$xmax - drawn$xmin), 1)
    expect_identical(plot$coordinates$ratio, 1)
    maps <- plotSpots(case$result, c("type3", "type1"))
    expect_identical(maps$data$value, c(fraction[, c(3L, 1L)]))
    expect_identical(nlevels(ggplot2::layer_data(maps)$PANEL), 2L)
    expect_identical(
        plotSpots(case$result[, 9:1], "type2", "presence")$data$value,
        unname(allAssays(case$result)$presence[2L, 9:1])
    )
    expectRefusal(plotSpots(case$result, "T"), "type1")
    expectRefusal(plotSpots(case$result, value = "presence"), "`types`")
    expectRefusal(plotSpots(robustCase()$fit), "no spots with coordinates")
})

test_that("sections have their own panels, and an image is upright", {
    few <- fewSpots()
    coords <- data.frame(
        imagecol = few$coords[, 1L], imagerow = few$coords[, 2L],
        section = rep(c("a", "b"), each = 32L)
    )
    result <- deconvolveSpots(few$reference, few$counts, coords)
    drawn <- ggplot2::layer_data(plotSpots(result))
    expect_identical(as.integer(drawn$PANEL), rep(1:2, each = 32L))
    expect_equal(drawn$y, rep(c(1, 0, 1, 0), each = 16L))
    twice <- cbind(result, spotCase()$result, result[, 1:20])
    maps <- ggplot2::layer_data(plotSpots(twice, c("type1", "type2")))
    expect_identical(nlevels(maps$PANEL), 8L)
    expectRefusal(
        plotSpots(deconvolveSpots(few$reference, few$counts)), "`coords`"
    )
})

test_that("many bins are averaged into larger squares", {
    places <- data.frame(expand.grid(x = 0:199, y = 0:199), section = factor(1))
    values <- rbind(a = places$x, b = places$y)
    values[, 1L] <- NA
    map <- .mapSquares(places, values)
    expect_true(map$averaged)
    expect_identical(nrow(map$squares), 10000L)
    expect_equal(unname(map$values["a", ]), c(2 / 3, map$squares$x[-1L] + 0.5))
})
