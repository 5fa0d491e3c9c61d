destination: .build/site

template:
  bootstrap: 5

reference:
- title: Fit
  contents:
  - matches("^(ursm|ursmReference|ursmControl|ursm-package)$")
- title: Data
  contents:
  - matches("^(ursm-inputs|readCounts|readLabels|simulateUrsm|ursmExample)$")
- title: Results
  contents:
  - matches("^(profiles|deconvolution|fractions|imputation|addImputation)$")
  - matches("^(calibrate|mergeTypes|typeExpression|markerGenes|posteriorDraws)$")
- title: Tests
  contents:
  - starts_with("test")
- title: New samples and cells
  contents:
  - matches("^(deconvolve$|predict)")
- title: Plots
  contents:
  - starts_with("plot")
- title: Classes and methods
  contents:
  - matches("-(class|methods|seeds|subsets)$|^(coef|summary|show|as.data.frame)")
