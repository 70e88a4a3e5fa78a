name: reported
