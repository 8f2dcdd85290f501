//! How scripts and functions meet the rest of the server.

use super::{Rig, render};
use crate::clock::MILLISECOND;
use crate::context::{REDIS_VERSION, Targets};
use crate::script::Collision;

fn library(name: &str, function: &str) -> String {
    format!(
        "#!lua name={name}\nredis.register_function('{function}', function(keys, args) return {{keys, args}} end)"
    )
}

#[test]
fn values_convert_in_both_directions() {
    let mut rig = Rig::new();
    rig.check_scripts(
        r#"
        return {1, 2.9, 'a', true, false, {ok='fine'}, {err='E x'}, nil, 3} => [1 2 "a" 1 nil fine -E x]
        return {'a', 'b', x=1} => ["a" "b"]
        return {[2]='b', [1]='a'} => ["a" "b"]
        return {redis.call('set', 'k', 1e15), redis.call('get', 'k'), redis.call('get', 'none')} => [OK "1000000000000000" nil]
        return redis.pcall('incrby', 'k', 0.5).err => "ERR value is not an integer or out of range"
        return {pcall(server.call, 'nothing')} => [nil "ERR Unknown Redis command called from script"]
        return {{double=1.5}, {map={a=1}}, {set={a=true}}, {big_number='12'}} => ["1.5" ["a" 1] ["a"] "12"]
        redis.call('set', 'big', ('x'):rep(300000)) return #redis.call('get', 'big') => 300000
        "#,
    );
    assert_eq!(rig.eval("return redis.REDIS_VERSION"), format!("\"{REDIS_VERSION}\""));
    rig.run("HELLO 3");
    rig.check_scripts(
        r#"
        return {{double=1.5}, {map={a=1}}, {set={a=true}}, {big_number='12'}} => [,1.5 {"a" 1} ~["a"] (12]
        redis.setresp(3) return {false, redis.call('get', 'none') == nil} => [#f #t]
        return {true, redis.call('get', 'none') == false} => [1 1]
        "#,
    );
}

#[test]
fn an_error_names_its_script_and_line_and_counts_once() {
    let mut rig = Rig::new();
    let script = "\nredis.call('select', 99)";
    let digest = sha1_smol::Sha1::from(script).digest();
    assert_eq!(
        rig.eval(script),
        format!("-ERR DB index is out of range script: {digest}, on @user_script:2.")
    );
    assert_eq!(rig.info("errorstat_ERR"), "count=1");
    assert!(rig.info("cmdstat_eval").ends_with("failed_calls=1"));
}

#[test]
fn select_stays_inside_the_script() {
    let mut rig = Rig::new();
    rig.eval("redis.call('select', 1) redis.call('set', 'k', 1)");
    rig.check("EXISTS k => 0\nSELECT 1 => OK\nEXISTS k => 1");
}

#[test]
fn time_stands_still() {
    let mut rig = Rig::new();
    rig.time.cost_of_reading.set(10 * MILLISECOND);
    assert_eq!(rig.eval("redis.call('set', 'k', 1, 'px', 1) return redis.call('pttl', 'k')"), "1");
}

#[test]
fn effects_are_one_transaction() {
    let mut rig = Rig::new();
    rig.engine.cx.effects.enable(Targets::AOF, true);
    rig.engine.refresh_checks();
    rig.eval("redis.call('incr', 'a') redis.call('incr', 'b') redis.set_repl(redis.REPL_REPLICA) redis.call('incr', 'c')");
    rig.run("incr d");
    assert_eq!(
        render(rig.engine.cx.effects.output(Targets::AOF)),
        r#"["MULTI"] ["SELECT" "0"] ["incr" "a"] ["incr" "b"] ["EXEC"] ["incr" "d"]"#
    );
}

#[test]
fn flags_decide_what_runs_when_memory_is_full() {
    let mut rig = Rig::new();
    rig.check("SET k 0 => OK\nSET other 0 => OK\nCONFIG SET maxmemory 1 => OK");
    assert!(rig.eval("return redis.call('set', 'k', 1)").starts_with("-OOM"));
    assert!(rig.eval("#!lua\nreturn 1").starts_with("-OOM"));
    assert_eq!(rig.eval("#!lua flags=no-writes\nreturn 1"), "1");
    assert_eq!(rig.eval("#!lua flags=allow-oom\nreturn redis.call('set', 'k', 1)"), "OK");
    assert_eq!(rig.eval("redis.call('del', 'k') return redis.call('set', 'k', 2)"), "OK");
}

#[test]
fn only_scripts_that_may_write_wait_out_a_pause() {
    let mut rig = Rig::new();
    rig.run("CLIENT PAUSE 100 WRITE");
    assert_eq!(rig.eval("#!lua flags=no-writes\nreturn 1"), "1");
    assert_eq!(rig.words(&["EVAL_RO", "return 2", "0"]), "2");
    assert_eq!(rig.eval("return 3"), "");
    rig.advance(200);
    assert_eq!(rig.received(Rig::MAIN), "3");
}

#[test]
fn eval_evicts_its_least_recently_used_scripts_only() {
    let mut rig = Rig::new();
    let digests = ["return 'loaded'", "return 'used'", "return 0"]
        .map(|script| sha1_smol::Sha1::from(script).digest().to_string());
    rig.words(&["SCRIPT", "LOAD", "return 'loaded'"]);
    for number in 0..600 {
        assert_eq!(rig.eval(&format!("return {number}")), number.to_string());
        rig.eval("return 'used'");
    }
    assert_eq!(rig.run(&format!("SCRIPT EXISTS {}", digests.join(" "))), "[1 1 0]");
    assert_eq!((rig.info_number("number_of_cached_scripts"), rig.info_number("evicted_scripts")), (501, 101));
    rig.run("SCRIPT FLUSH");
    assert_eq!(rig.info_number("used_memory_vm_total"), 0);
}

#[test]
fn libraries_load_all_or_nothing() {
    let mut rig = Rig::new();
    assert_eq!(rig.words(&["FUNCTION", "LOAD", &library("one", "first")]), "\"one\"");
    let (two, clash) = (library("two", "second"), library("three", "FIRST"));
    let load = |rig: &mut Rig, collision| {
        rig.engine
            .scripts
            .libraries
            .load(&[two.as_bytes(), clash.as_bytes()], collision, 1 << 30, None)
            .is_ok()
    };
    assert!(!load(&mut rig, Collision::Append) && !load(&mut rig, Collision::Replace));
    rig.check("FCALL First 1 k a => [[\"k\"] [\"a\"]]\nFCALL second 0 => -ERR Function not found");
    assert!(load(&mut rig, Collision::Flush));
    rig.check("FCALL second 0 => [[] []]\nFUNCTION DELETE one => -ERR Library not found");
}

#[test]
fn loading_a_library_has_a_time_limit() {
    let mut rig = Rig::new();
    rig.time.cost_of_reading.set(10 * MILLISECOND);
    let reply = rig.words(&["FUNCTION", "LOAD", "#!lua name=slow\nwhile true do end"]);
    assert_eq!(reply, "-ERR Error registering functions: ERR FUNCTION LOAD timeout");
}
