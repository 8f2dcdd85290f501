use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::rig::Rig;
use crate::value::geo::Point;

fn sicily() -> Rig {
    let mut rig = Rig::new();
    rig.check("GEOADD s 13.361389 38.115556 Palermo 15.087269 37.502669 Catania => 2");
    rig
}

#[test]
fn places_read_back_to_the_last_digit() {
    sicily().check(
        r#"
        ZSCORE s Palermo => "3479099956230698"
        GEOPOS s Palermo x => [["13.361389338970184" "38.1155563954963"] nil]
        GEOHASH s Palermo x => ["sqc8b49rny0" nil]
        GEODIST s Palermo Catania => "166274.1516"
        GEODIST s Palermo Catania mi => "103.3182"
        GEODIST s Palermo x => nil
        GEOADD s XX CH 1 1 Palermo 2 2 x => 1
        GEOADD s 1 86 x => -ERR invalid longitude,latitude pair 1.000000,86.000000
        GEOADD s NX XX 1 1 x => -ERR syntax error
        ZADD s 1e19 far => 1
        GEOPOS s far => [["180" "85.05112878"]]
        "#,
    );
}

#[test]
fn searches_list_or_store_what_is_inside() {
    sicily().check(
        r#"
        GEORADIUS s 15 37 200 km WITHDIST ASC => [["Catania" "56.4413"] ["Palermo" "190.4424"]]
        GEORADIUS_RO s 15 37 inf km COUNT 1 => ["Catania"]
        GEORADIUSBYMEMBER s Palermo 0 m WITHHASH => [["Palermo" 3479099956230698]]
        GEOSEARCH s FROMLONLAT 15 37 BYBOX 400 200 km => ["Catania"]
        GEOSEARCHSTORE d s FROMMEMBER Catania BYRADIUS 170 km DESC COUNT 1 STOREDIST => 1
        ZRANGEBYSCORE d 166 167 => ["Palermo"]
        GEORADIUS none 0 0 1 m STORE d => 0
        EXISTS d => 0
        GEORADIUS_RO s 15 37 1 m STORE d => -ERR syntax error
        GEORADIUS s 15 37 1 m ANY => -ERR the ANY argument requires COUNT argument
        GEOSEARCH s FROMMEMBER x BYRADIUS 1 m => -ERR could not decode requested zset member
        GEOSEARCH s FROMMEMBER Palermo FROMLONLAT 1 1 BYRADIUS 1 m => -ERR syntax error
        geosearch s FROMLONLAT 1 1 ASC ASC => -ERR exactly one of BYRADIUS and BYBOX can be specified for geosearch
        "#,
    );
}

#[test]
fn a_search_finds_what_measuring_every_place_finds() {
    let mut rng = SmallRng::seed_from_u64(1);
    let mut point =
        || Point { longitude: rng.random_range(-180.0..180.0), latitude: rng.random_range(-70.0..70.0) };
    let (mut rig, places) = (Rig::new(), [(); 1000].map(|()| Point::from_score(point().score())));
    for (name, place) in places.iter().enumerate() {
        rig.run(&format!("GEOADD g {} {} {name}", place.longitude, place.latitude));
    }
    for meters in (1..200).map(|step| f64::from(step) * 10_000.0) {
        let center = point();
        let inside = places.iter().filter(|&&place| center.distance(place) <= meters).count();
        rig.check(&format!(
            "GEORADIUS g {} {} {meters} m STORE d => {inside}",
            center.longitude, center.latitude
        ));
    }
}

#[test]
fn a_score_past_64_bits_is_at_the_corner_of_the_map() {
    Rig::new().check(
        r#"
        ZADD places 1 a 1e20 b inf c => 3
        GEORADIUSBYMEMBER_RO places b 100 km => ["a"]
        GEODIST places b c => "0.0000"
        "#,
    );
}

#[test]
fn searching_a_polygon() {
    Rig::new().check(
        r#"
        GEOADD g 1 1 a 2 2 b 3 3 c => 3
        GEOSEARCH g BYPOLYGON 3 0 0 0 5 5 0 WITHDIST ASC => [["b" "52215.9234"] ["a" "105054.1987"]]
        GEOSEARCH g BYPOLYGON 4 -179 0 -179 4 179 4 179 0 DESC COUNT 1 => ["a"]
        GEOSEARCH g BYPOLYGON 4 0 0 0 5 5 0 => -ERR GEOSEARCH BYPOLYGON must have at least 3 vertices
        GEOSEARCH g FROMMEMBER a BYPOLYGON 3 0 0 0 5 5 0 => -ERR syntax error
        "#,
    );
}
