//! Virtual routers' data planes, on real workers.

mod routers;

use segue_testkit::scene::*;
