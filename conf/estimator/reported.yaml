name: reported
kwargs: {}
