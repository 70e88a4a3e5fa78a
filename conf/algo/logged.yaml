name: logged
