name: strongest
