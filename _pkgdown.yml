destination: .build/site

template:
  bootstrap: 5

reference:
- title: Fit
  contents:
  - matches("^(ursmReference|deconvolve|deconvolveSpots|ursm|ursmControl|ursm-package)$")
- title: Data
  contents:
  - matches("^(ursm-inputs|readCounts|readLabels|simulateUrsm|ursmExample)$")
  - publicReference
- title: Results
  contents:
  - matches("^(profiles|deconvolution|fractions|imputation|add.*)$")
  - matches("^(diagnose|calibrate|mergeTypes|typeExpression|markerGenes|posteriorDraws)$")
- title: Tests
  contents:
  - starts_with("test")
  - ursm-designs
- title: New cells
  contents:
  - starts_with("predict")
- title: Plots and reports
  contents:
  - starts_with("plot")
  - writeReport
  - ursm-command
- title: Classes and methods
  contents:
  - matches("-(class|methods|seeds|subsets|summary|tables)$|^(coef|summary|show|as.data.frame)")
